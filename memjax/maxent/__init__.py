"""Max-entropy densities: bases, quadrature, dual solvers and maxima."""
