"""Studies of competing events and of missing covariates; see docs/tables.md."""
