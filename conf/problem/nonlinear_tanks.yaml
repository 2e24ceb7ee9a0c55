# @package _global_
defaults:
  - override /system: nonlinear_tanks
