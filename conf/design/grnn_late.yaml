# @package _global_
defaults:
  - override /controller: grnn
  - override /penalty: none

controller:
  late: true
