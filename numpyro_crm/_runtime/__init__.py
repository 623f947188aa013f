"""Plumbing with no mathematics: arrays, checks, pytrees, staging, and the way into Numba."""

# It repairs NumPyro's modules, so it must run before anything else imports them.
import numpyro_crm._runtime.upstream  # noqa: F401
