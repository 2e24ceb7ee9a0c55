# @package _global_
# A message takes one step to cross a link. The optimum hears everything at once.
experiment_name: leaderboard
network:
  delay: 1
certificate:
  region: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: platoon,case39
      design: open_loop,gnn,gf,grnn,truncated_lqr,sparse_gain_1,sparse_gain,link_gnn,model_aware
