"""Truncation errors, their bounds, partition laws and calibration."""
