"""Rare-event probabilities with true intervals."""

__version__ = "0.1.0"
