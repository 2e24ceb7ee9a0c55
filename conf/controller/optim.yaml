name: optim
_target_: graphlqr.controllers.optim.Optim
# null: only with horizon=inf.
stationary: null
