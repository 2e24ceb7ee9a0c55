name: both
_target_: graphlqr.training.penalties.FilterPenalty
size: 0.5
lipschitz: 0.5
