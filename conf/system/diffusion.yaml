name: diffusion
_target_: graphlqr.sources.diffusion.diffusion
nodes: 200
neighbours: 5
# A = a(S) and B = b(S), lowest power first.
a: [0.695, 0.3]
b: [0.3, 0.2]
q: 1.0
r: 1.0
