"""The checked input: arrays as tensors, their rank, and standardised scales."""
