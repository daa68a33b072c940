"""The censored mixture: error families, its likelihood, two solvers and the search over K."""
