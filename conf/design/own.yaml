# The start of a design that is a class of your own: list it under `defaults`, and set _target_.
defaults:
  - _self_
  - override /study@_global_.study: null # or the default study would set its size and methods
