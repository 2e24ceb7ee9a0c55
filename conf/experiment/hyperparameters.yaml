# @package _global_
# The paper's first experiment. The report picks each rate by validation cost.
experiment_name: hyperparameters
realizations: 100
certificate:
  enabled: false
margins: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      controller: gnn,gf
      controller.features: 16,32,64
      controller.taps: 2,3,4
      trainer.learning_rate: 0.005,0.01,0.05
