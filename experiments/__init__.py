"""Studies, benchmarks and the demo. They run from a checkout and are not installed."""
