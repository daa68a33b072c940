# @package _global_
# As slurm, with one GPU for each job.
defaults:
  - slurm
  - override /device: cuda

batch_size: 100

hydra:
  launcher:
    gpus_per_node: 1
