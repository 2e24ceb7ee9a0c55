# @package _global_
defaults:
  - override /controller: mlp
  - override /penalty: none
