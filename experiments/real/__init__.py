"""The default on public data sets, with a known truth planted in them: ``python -m experiments.real``."""
