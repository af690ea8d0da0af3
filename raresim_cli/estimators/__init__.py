"""The methods, one a file, and the choice that `auto` makes."""
