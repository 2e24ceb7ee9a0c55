name: gnn
_target_: graphlqr.controllers.gnn.GNN
# One number, or a list with an entry per hidden layer.
features: 16
taps: 4
readout_taps: 1
nonlinearity: tanh
# null: only where penalty=certificate needs it.
linear_path: null
# Separate taps for the nodes before a node and those after it.
directed: false
