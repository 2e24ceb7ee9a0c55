name: load_frequency
_target_: graphlqr.sources.examples.load_frequency
areas: 4
dt: 0.1 # s
