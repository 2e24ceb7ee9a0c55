# @package _global_
defaults:
  - override /system: traffic
