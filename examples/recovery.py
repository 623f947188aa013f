"""Runs NUTS on an example's model, and prints what it found."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS


def run_nuts(
    model: Callable[..., None], *args: Any, quick: bool, draws: int = 600, **options: Any
) -> MCMC:
    steps = {"num_warmup": 500, "num_samples": draws}
    if quick:
        # So short a run is nearly all compilation.
        jax.config.update("jax_disable_most_optimizations", True)
        steps = {"num_warmup": 60, "num_samples": 60}
    mcmc = MCMC(NUTS(model, **options), **steps, progress_bar=False)
    mcmc.run(jax.random.key(0), *args)
    return mcmc


def summarise(mcmc: MCMC, *names: str) -> None:
    for name in names:
        x = np.asarray(mcmc.get_samples()[name], float)
        low, high = np.quantile(x, [0.025, 0.975])
        print(f"{name}: {x.mean():.4g} ± {x.std():.3g}, 95% in {low:.3g} to {high:.3g}.")


def check(mcmc: MCMC, *names: str) -> None:
    """Print the chain's diagnostics for these quantities, and warn if they are poor."""
    draws = [np.asarray(mcmc.get_samples(group_by_chain=True)[name], float) for name in names]
    size, rhat = min(map(effective_sample_size, draws)), max(map(split_gelman_rubin, draws))
    diverging = np.asarray(mcmc.get_extra_fields()["diverging"])
    print(f"{size:.0f} effective draws, R-hat {rhat:.3f}, {diverging.sum()} divergences.")
    if size < 100 or rhat > 1.05 or diverging.mean() > 0.005:
        warnings.warn("This chain should not be trusted. Run it for longer.", stacklevel=2)
