"""Modifiers, predicted effects and validation against known truths: ``python -m experiments.modifiers``."""
