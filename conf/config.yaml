defaults:
  - base_config
  - _self_
  - study: smoke
  - design: from_study
  - method: null # the study's methods
  - device: cpu
  - launcher: basic

replications: 100
seed: 2026 # replication r of a design is design.sample([seed, r])
batch_size: 25 # replications solved and stored together; it does not change the results
results: results

hydra:
  run:
    dir: ${results}/.logs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: ${hydra.run.dir}
  job:
    chdir: false
