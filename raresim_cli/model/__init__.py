"""Laws, events, boundaries and the problems that join them."""
