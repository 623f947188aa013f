"""`study_truncation` on the manual's rainfall model, and on a Cox process with a 50-point curve.

Give a seed, or it is 0.
"""

from one_core import import_seconds, timed  # isort: skip

import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import numpyro_crm as crm

sys.path.append(str(Path(__file__).parents[1]))
import cox_process


def rainfall(n: int) -> None:
    alpha = numpyro.sample("alpha", dist.Gamma(2.0, 1.0))
    iid = crm.IID(crm.GeneralizedGammaProcess(alpha, 0.7), n, crm.ExponentialArrival())
    rain = numpyro.sample("storms", iid).sum() + iid.remainder
    numpyro.sample("gauge", dist.LogNormal(jnp.log(rain), 0.3), obs=3.0)


key = jax.random.key(int(sys.argv[1]) if sys.argv[1:] else 0)
unit = min(import_seconds() for _ in range(3))
print(f"jax {jax.__version__}; an import takes {unit:.1f} s")
models = {"Rainfall": rainfall, "Cox process": partial(cox_process.model, cox_process.COUNTS)}
for name, model in models.items():
    run = partial(crm.diagnostics.study_truncation, key, model, progress_bar=False)
    study, seconds = timed(run)
    draws = {n: fit.num_chains * fit.num_samples for n, fit in study.fits.items()}
    print(
        f"{name}: {study.verdict} in {seconds / unit:.0f} imports. Draws by n: {draws}", flush=True
    )
