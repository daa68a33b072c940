"""Studies of competing events and of missing covariates."""
