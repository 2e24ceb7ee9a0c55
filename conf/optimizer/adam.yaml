name: adam
_target_: torch.optim.Adam
# The same as trainer.learning_rate.
lr: null
