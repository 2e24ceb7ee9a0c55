# @package _global_
defaults:
  - override /controller: mpc
  - override /penalty: none
