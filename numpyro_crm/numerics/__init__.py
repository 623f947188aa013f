"""Log-space special functions, quadrature, root finding and random draws."""

# It repairs NumPyro's modules, so it must run before anything else imports them.
import numpyro_crm.numerics.upstream  # noqa: F401
