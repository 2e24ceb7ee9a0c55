name: nonlinear_tanks
_target_: graphlqr.sources.nonlinear_examples.nonlinear_tanks
dt: 5.0 # s
