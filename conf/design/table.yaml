# Your own file. Set design.path, design.time, design.event and design.varying, as for risa fit.
defaults:
  - base_table
  - _self_
  - override /study@_global_.study: null # or the default study would set its size and methods
