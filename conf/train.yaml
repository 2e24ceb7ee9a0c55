defaults:
  - shared
  - system: geometric
  - controller: gnn
  - penalty: none
  - perturbation: none
  - bound: riccati
  - data: paper
  - trainer: paper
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

hydra:
  help:
    app_name: graphlqr-train
    header: "graphlqr-train [-m] [KEY=VALUE ...]: train, test and certify a controller."
