# @package _global_
# The jobs of a sweep run one after another in this process.
defaults:
  - override /hydra/launcher: basic
