# @package _global_
# The paper's fifth experiment: train on 50 nodes, and test on other systems.
experiment_name: scalability
realizations: 100
evaluation:
  nodes: [50, 63, 75, 87, 100]
  transfer: [fresh, matched]
certificate:
  region: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      design: gnn,gnn_size,gnn_lipschitz,gnn_both,gnn_certificate,gf,dmlp
