"""The search for the value at which a quantity meets its target."""
