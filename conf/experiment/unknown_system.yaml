# @package _global_
# The paper's fourth experiment: train once, and test at each distance.
defaults:
  - override /perturbation: gaussian

experiment_name: unknown_system
realizations: 100
perturbation:
  epsilon: [0.01, 0.0178, 0.0316, 0.0562, 0.1]
certificate:
  region: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      design: gnn,gnn_size,gnn_lipschitz,gnn_both,gnn_certificate,dmlp,mlp
