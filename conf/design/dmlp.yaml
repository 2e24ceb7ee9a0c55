# @package _global_
defaults:
  - override /controller: dmlp
  - override /penalty: none
