"""Findings in plain words. Each function reads `Findings` alone, and returns sentences."""
