# @package _global_
defaults:
  - override /controller: gnn
  - override /penalty: lipschitz
