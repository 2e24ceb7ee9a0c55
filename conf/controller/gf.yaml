name: gf
_target_: graphlqr.controllers.gf.GraphFilter
features: 64
taps: 4
