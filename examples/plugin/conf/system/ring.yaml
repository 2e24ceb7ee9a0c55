name: ring
_target_: my_lab.ring
nodes: 12
