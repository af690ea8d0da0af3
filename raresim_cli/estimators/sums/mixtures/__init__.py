"""Sampling from several twists at once."""
