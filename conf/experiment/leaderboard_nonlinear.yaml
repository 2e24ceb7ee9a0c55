# @package _global_
# Nonlinear or bounded plants. Each run also trains the linear gain of as many hops.
experiment_name: leaderboard
seed: 1
data:
  test: 100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: nonlinear_tanks,reactors,traffic,robots,case39_nonlinear
      design: link_gnn_1,gnn,mpc
