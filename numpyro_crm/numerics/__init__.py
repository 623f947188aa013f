"""Log-space special functions, quadrature, root finding and random draws."""
