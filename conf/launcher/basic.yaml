# @package _global_
# The jobs of a sweep run one after another in this process.
defaults:
  - override /hydra/launcher: basic

hydra:
  hydra_logging:
    loggers:
      hydra: {level: WARNING} # its list of jobs would break up the progress bar
