"""The default fit of many values: its time, in units of `import numpyro`, and its error."""

from one_core import import_seconds, timed  # isort: skip

from functools import partial

import jax
import numpy as np
from samples import normals, true_density

import numpyro_crm as crm

GRID, model = np.linspace(-9, 18, 400), crm.NGGPMixture()
for size in (1500, 40_000):  # so that no time includes Numba's one compilation
    model.fit(jax.random.key(0), normals(size), num_samples=4, progress_bar=False).predict([0.0])
for m in (2000, 10_000, 100_000):
    for seed, rare in enumerate([0.0, 0.005, 0.005]):
        x, unit = normals(m, rare, seed), import_seconds()
        fit, seconds = timed(partial(model.fit, jax.random.key(seed), x, progress_bar=False))
        gap = np.exp(fit.log_predictive(GRID)) - true_density(GRID, rare)
        predicting = timed(partial(fit.predict, x))[1]
        print(
            f"{m:,} values, rare share {rare}: {fit.method}, {seconds / unit:.1f} imports of "
            f"{unit:.1f} s, total variation {np.trapezoid(np.abs(gap), GRID) / 2:.4f}, "
            f"predict {predicting / seconds:.2f} of the fit",
            flush=True,
        )
