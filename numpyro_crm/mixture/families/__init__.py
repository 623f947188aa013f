"""Base measures and likelihoods in standard units, each for NumPyro and for native code."""
