# @package _global_
defaults:
  - override /controller: sls
  - override /penalty: none
