# @package _global_
# Cost against links, from all of the graph's down to none. The jobs share one descent.
defaults:
  - override /controller: sparse_gain

experiment_name: link_budget
horizon: inf
window: 200
controller:
  hops: 1
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      controller.links: 100%,70%,50%,35%,25%,18%,12%,8%,5%,3%,2%,0%
