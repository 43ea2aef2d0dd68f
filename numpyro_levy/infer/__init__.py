"""MCMC kernels, and the conditional updates that they are made of."""
