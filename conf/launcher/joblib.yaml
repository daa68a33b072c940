# @package _global_
# One process for each core of this machine; hydra.launcher.n_jobs=4 limits them.
defaults:
  - override /hydra/launcher: joblib

hydra:
  hydra_logging:
    loggers:
      hydra_plugins: {level: WARNING} # its list of jobs would break up the progress bar
