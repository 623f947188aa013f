"""NUTS on the default mixture: the least effective draws a second, and its gap from Gibbs sampling.

Give the path of a checkout of another release to time that too, in turn with this one. Each fit has
a process of its own, so its time includes JAX's compilation.
"""

from one_core import timed  # isort: skip

import os
import subprocess
import sys
import warnings

from samples import normals

SHORT = {"num_chains": 2, "num_warmup": 300, "num_samples": 300}
# The data, n, and the length of the run.
CASES = [("galaxies", 50, {}), ("galaxies", None, {}), ("faithful", 50, SHORT), (2000, 50, SHORT)]


def measure(name: str | int, n: int | None, length: dict[str, int]) -> None:
    import arviz as az
    import jax
    import numpy as np

    import numpyro_crm as crm

    x = normals(name) if isinstance(name, int) else getattr(crm.datasets, name)()
    model, key, points = crm.NGGPMixture(n=n), jax.random.key(0), x[:: len(x) // 8]
    fit, seconds = timed(lambda: model.fit(key, x, method="nuts", progress_bar=False, **length))
    sites = [k for k in fit.samples if k.startswith(("alpha", "sigma", "base_"))]
    draws = az.dict_to_dataset({k: fit.samples[k] for k in sites} | {"K": 1.0 * fit.num_clusters})
    size = min(float(each.min()) for each in az.ess(draws).data_vars.values())
    rhat = max(float(each.max()) for each in az.rhat(draws).data_vars.values())
    print(
        f"{crm.__version__}, {name}, n={n}: {size / seconds:.2f} a second in {seconds:.0f} s, "
        f"R-hat {rhat:.3f}, {1000 * fit.stats['diverging'].mean():.1f} divergences in 1,000"
    )
    if n is None:
        exact = model.fit(key, x, num_samples=2000, thinning=4, progress_bar=False)
        own, truth = (
            np.dstack([each.num_clusters, each.samples["sigma"], each.density(points)])
            for each in (fit, exact)
        )
        gaps = np.abs(own.mean((0, 1)) - truth.mean((0, 1))) / truth.std((0, 1))
        print(
            f"  off by {gaps[0]:.2f} sd in K, {gaps[1]:.2f} in σ, {gaps[2:].max():.2f} in density"
        )


warnings.simplefilter("ignore")
if sys.argv[1:2] == ["--case"]:
    measure(*CASES[int(sys.argv[2])])
else:
    for index, (_, n, _) in enumerate(CASES):
        # Earlier releases take no n=None under NUTS.
        for checkout in [None, *sys.argv[1:]] if n else [None]:
            environment = os.environ | ({"PYTHONPATH": checkout} if checkout else {})
            command = [sys.executable, __file__, "--case", str(index)]
            subprocess.run(command, env=environment, check=True)
