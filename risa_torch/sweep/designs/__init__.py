"""Where a sweep's data come from. A design is a dataclass of settings with a method ``sample(seed)``."""
