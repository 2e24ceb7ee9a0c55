name: plateau
_target_: torch.optim.lr_scheduler.ReduceLROnPlateau
factor: 0.5
# In validations.
patience: 10
