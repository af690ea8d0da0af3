"""Log arithmetic, quadrature, convolution and solvers. Nothing here knows a law."""
