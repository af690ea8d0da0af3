"""The law of a scalar sum, by doubling tables of log densities or by inverting a tapered transform."""
