name: truncated_lqr
_target_: graphlqr.controllers.truncated_lqr.TruncatedLQR
hops: 3
