name: geometric
_target_: graphlqr.sources.geometric.geometric
nodes: 50
neighbours: 5
a_norm: 0.995
b_norm: 1.0
