# @package _global_
# One Slurm array task for each unfinished job. Add your site's settings, such as hydra.launcher.partition=NAME.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  sweeper:
    max_batch_size: 1000 # Slurm's usual limit on an array. The next is submitted when one has finished.
  launcher:
    cpus_per_task: 2
    mem_gb: 8
    timeout_min: 120
    max_num_timeout: 20 # a job that runs out of time is requeued this often, and resumes
    additional_parameters:
      requeue: true # some sites forbid requeueing unless the job asks for it
