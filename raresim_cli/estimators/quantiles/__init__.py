"""Thresholds for a given tail probability."""
