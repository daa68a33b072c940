"""Standard errors, the homogeneity test and diagnostics."""
