"""How far the default fit can be trusted: ``python -m experiments.trust``."""
