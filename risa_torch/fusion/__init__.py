"""The paper's estimator, whole: from the censoring weights, through ADMM, to the choice of λ."""
