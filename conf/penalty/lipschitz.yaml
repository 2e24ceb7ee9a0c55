name: lipschitz
_target_: graphlqr.training.penalties.FilterPenalty
size: 0.0
lipschitz: 1.0
