name: masses
_target_: graphlqr.sources.masses.masses
nodes: 50
dt: 0.001 # s
r: 10.0
