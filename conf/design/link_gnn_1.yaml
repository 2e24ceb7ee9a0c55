# @package _global_
defaults:
  - override /controller: link_gnn
  - override /penalty: none

controller:
  hops: 1
