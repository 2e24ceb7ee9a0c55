# @package _global_
# The paper's second experiment, with open loop for scale.
experiment_name: comparison
realizations: 100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      controller: optim,open_loop,gf,gnn,dmlp,mlp
