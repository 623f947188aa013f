"""The law of one column under each draw, as a mixture of scalar laws, in NumPy."""
