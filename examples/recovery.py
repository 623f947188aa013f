"""Runs NUTS on a model of simulated data, and sets the posterior beside the truth."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import numpyro_crm as crm


def run_nuts(
    model: Callable[..., None], *args: Any, quick: bool, draws: int = 600, seed: int = 0
) -> MCMC:
    steps = {"num_warmup": 500, "num_samples": draws}
    if quick:
        # So short a run is nearly all compilation.
        jax.config.update("jax_disable_most_optimizations", True)
        steps = {"num_warmup": 60, "num_samples": 60}
    mcmc = MCMC(NUTS(crm.noncentered(model)), **steps, progress_bar=False)
    mcmc.run(jax.random.key(seed), *args)
    return mcmc


def report(mcmc: MCMC, truth: dict[str, float]) -> None:
    for name, value in truth.items():
        draws = mcmc.get_samples()[name]
        low, high = np.quantile(draws, [0.025, 0.975])
        print(f"{name}: {draws.mean():.3g}, 95% in {low:.3g} to {high:.3g}; the truth is {value}.")
    print("Divergences:", mcmc.get_extra_fields()["diverging"].sum())
