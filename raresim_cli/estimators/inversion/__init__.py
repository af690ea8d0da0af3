"""Methods that invert the sum's transform."""
