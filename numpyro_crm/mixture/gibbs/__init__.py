"""The Gibbs sampler: one move a file, and a sweep over them."""
