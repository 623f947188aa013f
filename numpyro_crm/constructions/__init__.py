"""Finite approximations of a process, as distributions over their weights."""
