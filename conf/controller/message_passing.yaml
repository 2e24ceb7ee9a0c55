name: message_passing
_target_: graphlqr.controllers.message_passing.MessagePassing
# Each round reaches one hop further.
rounds: 1
features: 16
# What the network passes on from one round to the next.
signals: 4
