"""The Gibbs sampler: one move a file, and a pure sweep over them."""
