# @package _global_
defaults:
  - override /controller: optim
  - override /penalty: none
