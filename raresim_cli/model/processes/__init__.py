"""How the steps of a walk depend on each other."""
