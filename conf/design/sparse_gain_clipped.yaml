# @package _global_
defaults:
  - override /controller: sparse_gain
  - override /penalty: none

controller:
  under_limit: false
