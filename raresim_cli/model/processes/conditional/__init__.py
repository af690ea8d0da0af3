"""Laws whose parameters are random."""
