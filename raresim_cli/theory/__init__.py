"""Saddle points, rate functions, most likely points and paths, efficiency verdicts."""
