"""The methods, and the machinery below them."""
