name: grnn
_target_: graphlqr.controllers.grnn.GRNN
# The numbers that each node remembers.
features: 4
taps: 2
nonlinearity: tanh
learn_links: false
# Neighbours hear only a node's memory, which is a step old, as in Yang and Matni's paper.
late: false
