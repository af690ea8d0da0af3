"""The `distribution` of a spec."""
