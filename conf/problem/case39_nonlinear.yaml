# @package _global_
defaults:
  - override /system: grid

# Angles start about 0.5 rad out, where the sines matter.
system:
  case: case39
  nonlinear: true
  angle_unit: 0.5
