name: building
_target_: graphlqr.sources.examples.building
rooms: 4
dt: 60.0 # s
