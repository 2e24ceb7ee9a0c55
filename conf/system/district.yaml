name: district
_target_: graphlqr.sources.district.district
nodes: 200
neighbours: 5
# The share of the rooms that have a heater.
heated: 0.6
# The factor over which the rooms' coupling, heaters and weights range.
spread: 10.0
