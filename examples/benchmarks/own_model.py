"""Compiling a gradient of `TotalMass`, and NUTS on the Caron–Fox model.

Give the path of an edge list to fit that network in place of the airline routes of 2008.
"""

from one_core import import_seconds, timed  # isort: skip

import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size

import numpyro_crm as crm

sys.path.append(str(Path(__file__).parents[1]))
from caron_fox import fit
from edge_list import read_edges


def log_density(x: jax.Array) -> jax.Array:
    return crm.TotalMass(crm.GeneralizedGammaProcess(x[0], x[1], x[2])).log_prob(x[3])


point = jax.numpy.array([2.0, 0.4, 1.0, 1.5])
_, seconds = timed(lambda: jax.jit(jax.grad(log_density))(point))
unit = min(import_seconds() for _ in range(3))
print(f"jax {jax.__version__}")
print(f"TotalMass's gradient takes {seconds:.1f} s: {seconds / unit:.1f} imports of {unit:.1f} s.")

numpyro.enable_x64()
edges = read_edges(Path(sys.argv[1])) if sys.argv[1:] else crm.datasets.airports()
sigma, seconds = timed(lambda: fit(jax.random.key(0), edges).get_samples()["sigma"])
size = effective_sample_size(np.asarray(sigma)[None])
print(f"{len(edges):,} edges: sigma is {sigma.mean():.3f} ± {sigma.std():.3f}.")
print(f"{size:.0f} effective draws of it in {seconds:.0f} s: {size / seconds:.0f} a second.")
