"""Tails and densities of many closed-form laws at once, each with its own bound."""
