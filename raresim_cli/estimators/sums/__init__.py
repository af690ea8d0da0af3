"""Methods that sample the sum."""
