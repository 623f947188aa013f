"""The Gibbs sampler: a chain, the priors on its partition, and its moves."""
