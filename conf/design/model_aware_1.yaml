# @package _global_
defaults:
  - override /controller: model_aware
  - override /penalty: none

controller:
  hops: 1
