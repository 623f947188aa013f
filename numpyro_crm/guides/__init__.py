"""A guide for any model with these priors."""
