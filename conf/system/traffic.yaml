name: traffic
_target_: graphlqr.sources.nonlinear_examples.traffic
cars: 8
dt: 0.25 # s
