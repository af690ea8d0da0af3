"""Laws made from other laws, and the algebra of sums and affine maps."""
