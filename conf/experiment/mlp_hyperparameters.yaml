# @package _global_
# The search behind the paper's settings for the MLP and the D-MLP.
experiment_name: mlp_hyperparameters
realizations: 100
certificate:
  enabled: false
margins: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      controller: dmlp,mlp
      controller.features: 16,32,64
      trainer.learning_rate: 0.005,0.01,0.05
