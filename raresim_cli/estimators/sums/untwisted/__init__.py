"""Samplers for laws that have no exponential twist, and for sets that no twist reaches."""
