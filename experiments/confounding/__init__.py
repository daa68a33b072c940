"""Doubly robust effects, validation and the test of modifiers where the fitted model is wrong."""
