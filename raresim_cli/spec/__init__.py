"""Input: YAML, data files, formulas and their validation."""
