"""Laws whose transform is found by quadrature or summation: SciPy laws, and clipped or truncated ones."""
