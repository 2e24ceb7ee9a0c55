# @package _global_
defaults:
  - override /controller: attention
  - override /penalty: none
