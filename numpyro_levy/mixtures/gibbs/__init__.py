"""The Gibbs moves of mixtures."""
