name: none
_target_: graphlqr.training.penalties.Penalty
