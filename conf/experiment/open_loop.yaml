# @package _global_
# The paper's third experiment. Every run also simulates the open loop from the same states.
experiment_name: open_loop
realizations: 100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      system.a_norm: 0.95,0.965,0.98,0.995,1.0,1.01
