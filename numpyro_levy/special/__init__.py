"""Special functions, quadrature and the monotone root finder, all with derivatives."""
