"""A frame's columns, each parsed once: missing values, numbers, categories and dates."""
