# @package _global_
defaults:
  - override /system: geometric

realizations: 20
