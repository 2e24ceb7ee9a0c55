name: robots
_target_: graphlqr.sources.nonlinear_examples.robots
scatter: 0.5 # m, by which each start moves along each axis
