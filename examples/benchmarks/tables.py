"""The penguins with a tenth of their measurements hidden and the island as a category."""

from one_core import timed  # isort: skip

import jax
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import numpyro_crm as crm

penguins = crm.datasets.penguins().dropna(subset="body_mass_g")
whole = penguins.select_dtypes(float)


def fit(x: pd.DataFrame, seed: int) -> tuple[crm.MixtureFit, float]:
    model = crm.NGGPMixture(missing="marginalize")
    return timed(lambda: model.fit(jax.random.key(seed), x, progress_bar=False))


for seed in range(3):
    hidden = np.random.default_rng(seed).random(whole.shape) < 0.1
    table = whole.mask(hidden).assign(island=penguins.island)
    if seed == 0:
        # Numba compiles once for an installation.
        fit(whole, 0), fit(table, 0)
    (found, seconds), (_, plain_seconds) = fit(table, seed), fit(whole, seed)
    errors = ((found.impute()[whole.columns] - whole) / whole.std()).to_numpy()[hidden]
    print(
        f"seed {seed}: index {adjusted_rand_score(found.partition(), penguins.species):.2f}, "
        f"imputation error {np.sqrt(np.mean(errors**2)):.2f} sd, {seconds:.1f} s, "
        f"{seconds / plain_seconds:.1f} times the complete measurements"
    )
