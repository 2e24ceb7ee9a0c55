# @package _global_
defaults:
  - override /controller: gnn
  - override /penalty: none

controller:
  directed: true
