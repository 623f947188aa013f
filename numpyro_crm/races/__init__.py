"""Races: the numerical one, and a file for each closed form."""
