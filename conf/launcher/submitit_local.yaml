# @package _global_
# submitit without a cluster: every job starts at once on this machine.
defaults:
  - override /hydra/launcher: submitit_local
