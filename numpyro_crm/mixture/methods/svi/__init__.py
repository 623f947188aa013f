"""Variational inference: the guide, the guess that it starts from, and its optimiser."""
