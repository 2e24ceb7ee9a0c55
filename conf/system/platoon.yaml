name: platoon
_target_: graphlqr.sources.platoon.platoon
nodes: 20
# Seconds between samples; a horizon of 50 is then 10 s.
dt: 0.2
q_spacing: 1.0
q_speed: 1.0
r: 1.0
