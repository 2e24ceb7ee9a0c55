name: dmlp
_target_: graphlqr.controllers.dmlp.DistributedMLP
features: 16
taps: 3
nonlinearity: tanh
