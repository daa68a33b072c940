"""The paper's estimator: weights, losses, penalties, the objective, IPRLS, ADMM and the path."""
