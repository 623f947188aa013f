"""The log densities of hyperpriors, in float64 and on the host."""

from collections.abc import Callable

import numpy as np
import numpyro.distributions as dist
from scipy.special import betaln, gammaln, xlog1py, xlogy

from numpyro_crm._runtime.staging import double_precision, widen
from numpyro_crm.mixture.weights.prior import Values, log_priors

_BLOCK = 1024

# JAX would take over a second to compile these, in every process that fits the default model.
_IN_NUMPY: dict[type, tuple[tuple[str, str], Callable[..., np.ndarray]]] = {
    dist.Gamma: (
        ("concentration", "rate"),
        lambda x, a, b: a * np.log(b) - gammaln(a) + xlogy(a - 1, x) - b * x,
    ),
    dist.Beta: (
        ("concentration1", "concentration0"),
        lambda x, a, b: xlogy(a - 1, x) + xlog1py(b - 1, -x) - betaln(a, b),
    ),
    dist.LogNormal: (
        ("loc", "scale"),
        lambda x, m, s: -(((np.log(x) - m) / s) ** 2 + np.log(2 * np.pi)) / 2 - np.log(s * x),
    ),
}


def log_hyperpriors(laws: dict[str, dist.Distribution], values: Values) -> dict[str, np.ndarray]:
    """For arrays of one shape. JAX sees blocks of one length, so that it compiles once."""
    found, others = {}, {name: law for name, law in laws.items() if type(law) not in _IN_NUMPY}
    for name, law in laws.items():
        x = np.asarray(values[name], float)
        found[name] = np.empty(x.shape)
        if name not in others:
            fields, log_density = _IN_NUMPY[type(law)]
            with np.errstate(all="ignore"):
                found[name][...] = log_density(x, *(float(getattr(law, k)) for k in fields))
    size = max((found[name].size for name in others), default=0)
    with double_precision():
        for first in range(0, size, _BLOCK):
            places = np.minimum(first + np.arange(_BLOCK), size - 1)
            block = {name: np.take(values[name], places).astype(float) for name in others}
            for name, density in log_priors(widen(others), block).items():
                found[name].put(places, np.asarray(density))
    return found
