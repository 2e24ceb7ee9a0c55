name: sgd
_target_: torch.optim.SGD
# The same as trainer.learning_rate.
lr: null
momentum: 0.9
