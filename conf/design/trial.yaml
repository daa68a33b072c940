# A planned trial. The keys and their defaults are those of Trial in risa_torch/sweep/designs/trial.py.
defaults:
  - base_trial
  - _self_
  - override /study@_global_.study: null # or the default study would set its size and methods
