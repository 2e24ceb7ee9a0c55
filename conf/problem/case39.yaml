# @package _global_
defaults:
  - override /system: grid

system:
  case: case39
# The system is fixed, so realizations differ in data and initial weights only.
realizations: 10
