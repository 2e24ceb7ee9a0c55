# @package _global_
# Every input limited to 0.3. The recipe of link_gnn was chosen on seeds 0 and 100.
experiment_name: leaderboard
seed: 1
plant:
  actuator_limit: 0.3
certificate:
  region: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: platoon,case39,case118
      design: optim,open_loop,gnn,gf,grnn_late,sparse_gain_clipped,sparse_gain,link_gnn,model_aware
