"""The large deviations of a sum in a set: most likely points, covering twists and efficiency verdicts."""
