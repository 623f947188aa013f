"""Runs NUTS on a model of simulated data, and sets the posterior beside the truth."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer import MCMC, NUTS

import numpyro_crm as crm


def recover(model: Callable[..., None], data: Any, truth: dict[str, float], quick: bool) -> None:
    model = handlers.reparam(model, config={"log_w": crm.NonCenteredReparam()})
    steps = 150 if quick else 600
    mcmc = MCMC(NUTS(model), num_warmup=steps, num_samples=steps)
    mcmc.run(jax.random.key(0), data)
    for name, value in truth.items():
        draws = mcmc.get_samples()[name]
        low, high = np.quantile(draws, [0.025, 0.975])
        print(f"{name}: {draws.mean():.3g}, 95% in {low:.3g} to {high:.3g}; the truth is {value}.")
    print("Divergences:", mcmc.get_extra_fields()["diverging"].sum())
