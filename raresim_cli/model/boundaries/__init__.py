"""Boundaries, and the question whether a walk crosses one."""
