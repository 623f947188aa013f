"""Arrival kernels, with their Mellin transforms."""
