defaults:
  - shared
  - system: geometric
  - controller: gnn
  - penalty: none
  - perturbation: none
  - bound: riccati
  - data: auto
  - trainer: paper
  - optimizer: adam
  - scheduler: auto
  - imitation: none
  - logger: wandb
  - _self_
  - problem: null
  - design: null
  - callbacks: null
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

experiment_name: null
# Folders of finished runs. A controller trained there with the same settings is not trained again.
reuse: []
# An .npz file of the controller's weights, to start from. With trainer.max_epochs=0 they are only tested.
weights: null
# What those act on, where the plant is scaled: system for its own units, or typical as a run's weights do.
weights_units: null

hydra:
  help:
    app_name: graphlqr-train
    header: "graphlqr-train [-m] [KEY=VALUE ...]: train, test and certify a controller."
