name: step
_target_: torch.optim.lr_scheduler.StepLR
# In updates.
step_size: 250
gamma: 0.3
