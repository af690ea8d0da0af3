"""Methods for boundary crossing."""
