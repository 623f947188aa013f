"""The Gibbs sampler: one move a file, a pure sweep, and the NumPyro kernel over it."""
