"""Scalar laws of atom sizes, all of which work in logs."""
