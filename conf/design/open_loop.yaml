# @package _global_
defaults:
  - override /controller: open_loop
  - override /penalty: none
