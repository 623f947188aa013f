"""Lévy measures."""
