"""Sampling the saddle-point integral."""
