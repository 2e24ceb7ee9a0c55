name: tanks
_target_: graphlqr.sources.examples.tanks
dt: 1.0 # s
