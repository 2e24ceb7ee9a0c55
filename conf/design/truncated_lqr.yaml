# @package _global_
defaults:
  - override /controller: truncated_lqr
  - override /penalty: none
