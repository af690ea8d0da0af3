"""From a question about a sum to the integrals that answer it."""
