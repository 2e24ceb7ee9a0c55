name: reactors
_target_: graphlqr.sources.nonlinear_examples.reactors
count: 4
dt: 0.05 # min
