# @package _global_
defaults:
  - override /system: platoon

# The system is fixed, so realizations differ in data and initial weights only.
realizations: 10
