name: optim
_target_: graphlqr.controllers.optim.Optim
# null: only with horizon=inf.
stationary: null
# Estimate the state, as LQG does. null: with sensors, their noise or late actuators.
estimator: null
