# @package _global_
defaults:
  - override /system: reactors
