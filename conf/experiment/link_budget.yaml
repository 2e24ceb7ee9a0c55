# @package _global_
# Cost against links, from all of the graph's down to none. The jobs share one descent.
defaults:
  - override /controller: sparse_gain

experiment_name: link_budget
horizon: inf
window: 200
# The report draws the curve and the networks, and the costs are exact with no test states.
figure: false
data:
  test: 10
controller:
  hops: 1
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      controller.links: 100%,70%,50%,35%,25%,18%,12%,8%,5%,3%,2%,0%
