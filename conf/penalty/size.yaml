name: size
_target_: graphlqr.training.penalties.FilterPenalty
size: 1.0
lipschitz: 0.0
