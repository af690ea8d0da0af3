"""The methods for sums, one a file, and the choice that `auto` makes among them."""
