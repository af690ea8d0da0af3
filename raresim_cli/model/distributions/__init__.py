"""The laws of one step, and of sums of steps."""
