name: microgrid
_target_: graphlqr.sources.examples.microgrid
units: 5
dt: 5.0e-5 # s
