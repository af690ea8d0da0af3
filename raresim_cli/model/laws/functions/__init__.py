"""The laws of formulas in independent random inputs."""
