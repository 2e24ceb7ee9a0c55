name: adamw
_target_: torch.optim.AdamW
# The same as trainer.learning_rate.
lr: null
weight_decay: 0.01
