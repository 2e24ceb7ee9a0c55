# @package _global_
defaults:
  - override /controller: message_passing
  - override /penalty: none
