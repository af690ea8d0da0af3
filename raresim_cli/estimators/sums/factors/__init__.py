"""Sums whose steps share common factors."""
