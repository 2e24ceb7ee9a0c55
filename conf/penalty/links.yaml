name: links
_target_: graphlqr.training.penalties.LinkPenalty
weight: 0.1
