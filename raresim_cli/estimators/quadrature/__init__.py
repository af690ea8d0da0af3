"""The saddle-point integral, and the rules that sum it with an error bound. docs/mathematics.md derives the bounds."""
