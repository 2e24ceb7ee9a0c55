# @package _global_
trainer:
  callbacks:
    early_stopping:
      _target_: pytorch_lightning.callbacks.EarlyStopping
      monitor: validation/cost
      # Validations without a new best.
      patience: 20
