"""The prior of the mixing weights."""
