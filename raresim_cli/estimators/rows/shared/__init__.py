"""Many thresholds of one scalar law of any kind, with one evaluated transform for all that lie close."""
