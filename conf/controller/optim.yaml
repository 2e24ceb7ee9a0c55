name: optim
_target_: graphlqr.controllers.optim.Optim
stationary: false
