name: mlp
_target_: graphlqr.controllers.mlp.MLP
# Hidden units per node.
features: 16
nonlinearity: tanh
