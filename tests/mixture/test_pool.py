"""Choosing components from a pool of atoms."""

import jax
import numpy as np
import pytest
from scipy import stats

from numpyro_crm.mixture.methods.svi.pool import choose


@pytest.mark.release
@pytest.mark.parametrize("sizes", [[300], [200, 100], [200, 96, 4]])
def test_most_pools_give_each_group_one_component(sizes):
    """The search is greedy: about nine pools in ten come out exact."""
    centres, exact = 3.0 * np.arange(len(sizes)), []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x = rng.normal(np.repeat(centres, sizes), 0.3)
        loc, scale = rng.uniform(-2, 8, (1000, 1)), rng.lognormal(-1.2, 0.5, (1000, 1))
        table = stats.norm.logpdf(x, loc, scale)
        (_, counts), _ = jax.jit(choose, static_argnums=(1, 2))(table, 10, len(x))
        exact.append(np.allclose(counts, np.pad(sizes, (0, 10 - len(sizes))), atol=0.5))
    assert np.mean(exact) > 0.9 - 4 * np.sqrt(0.9 * 0.1 / len(exact))
