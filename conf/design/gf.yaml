# @package _global_
defaults:
  - override /controller: gf
  - override /penalty: none
