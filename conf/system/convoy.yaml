name: convoy
_target_: graphlqr.sources.examples.convoy
vehicles: 8
dt: 0.01 # s
