name: attention
_target_: graphlqr.controllers.message_passing.Attention
# Each round reaches one hop further.
rounds: 1
features: 8
# What the network passes on from one round to the next.
signals: 4
