"""Estimators to compare with: the oracles and BJ-ADMM."""
