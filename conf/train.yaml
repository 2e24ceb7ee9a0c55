defaults:
  - shared
  - system: geometric
  - controller: gnn
  - penalty: none
  - perturbation: none
  - bound: riccati
  - data: paper
  - trainer: paper
  - optimizer: adam
  - scheduler: auto
  - imitation: null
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

hydra:
  help:
    app_name: graphlqr-train
    header: "graphlqr-train [-m] [KEY=VALUE ...]: train, test and certify a controller."
