name: one_cycle
_target_: torch.optim.lr_scheduler.OneCycleLR
pct_start: 0.1
