"""The penguins with a tenth of their measurements hidden; and counts in place of measurements."""

from one_core import best_times, timed  # isort: skip

from functools import partial

import jax
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import numpyro_crm as crm

penguins = crm.datasets.penguins().dropna(subset="body_mass_g")
whole = penguins.select_dtypes(float)


def fit(x: pd.DataFrame, seed: int) -> tuple[crm.MixtureFit, float]:
    model = crm.NGGPMixture()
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

rng, group = np.random.default_rng(0), np.arange(300) % 3
for rates in ([1, 4, 12], [100, 130, 170]):
    means = np.array(rates)[(group[:, None] + np.arange(3)) % 3]
    others = pd.DataFrame(
        {"x": rng.normal(3 * group), "kind": pd.Categorical(rng.choice(["u", "v"], 300))}
    )
    times = []
    for values, counts in [
        (rng.poisson(means), list("abc")),
        (rng.normal(means, means**0.5), None),
    ]:
        table = others.assign(**dict(zip("abc", values.T, strict=True)))
        model = crm.NGGPMixture(crm.TableComponents(counts=counts))
        times.append(
            partial(model.fit, jax.random.key(0), table, num_samples=500, progress_bar=False)
        )
    of_counts, of_measurements = best_times(*times, repeats=1)
    print(f"three counts near {rates}: {of_counts / of_measurements:.2f} times three measurements")
