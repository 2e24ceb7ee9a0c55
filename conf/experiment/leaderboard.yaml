# @package _global_
# Every controller on three problems, each also tested under model error.
defaults:
  - override /perturbation: gaussian

experiment_name: leaderboard
perturbation:
  epsilon: 0.02
certificate:
  region: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: benchmark,platoon,case118
      design: optim,open_loop,mlp,dmlp,gnn,gnn_certificate,gnn_directed,gf,grnn,grnn_late,truncated_lqr_1,truncated_lqr,sparse_gain_1,sparse_gain,link_gnn,message_passing,attention,sls,model_aware_1,model_aware
