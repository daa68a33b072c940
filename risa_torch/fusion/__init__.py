"""The paper's fusion path: start values, IPRLS, ADMM, groups and the modified BIC."""
