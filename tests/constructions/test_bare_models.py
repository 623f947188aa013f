"""Generated models with a bare prior, under plain NUTS, against the prior or an exact posterior.

Set `BARE_MODELS_SEED` for another set, and other keys.
"""

import itertools
import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS
from scipy.special import softmax

import numpyro_crm as crm
from tests.checks import Z, assert_chain_mean
from tests.definitions import GGP, SBP

SEED = int(os.environ.get("BARE_MODELS_SEED", "0"))
PRIORS = {"alpha": dist.Gamma(2.0, 1.0), "sigma": dist.Beta(2.0, 5.0)}
PROCESSES = {
    "gamma": (crm.GammaProcess, ["alpha"]),
    "generalized gamma": (GGP, ["alpha", "sigma"]),
    "stable": (lambda alpha: crm.StableProcess(alpha, 0.5), ["alpha"]),
    "beta": (crm.BetaProcess, ["alpha"]),
    "stable beta": (SBP, ["alpha", "sigma"]),
}
GAMMA_FAMILY = ["gamma", "generalized gamma", "stable"]
LAWS = {
    "IID": lambda process, n: crm.IID(process, n),
    "IID, exponential": lambda process, n: crm.IID(process, n, crm.ExponentialArrival()),
    "Exchangeable": crm.Exchangeable,
    "Sequential": crm.Sequential,
    "inverse Lévy": lambda process, n: crm.Sequential(process, n, crm.DeterministicArrival()),
    "Normalized": lambda process, n: crm.Normalized(crm.IID(process, n)),
    "remainder": lambda process, n: crm.Normalized(crm.IID(process, n), remainder=True),
    "GroupWeights": lambda process, n: crm.GroupWeights(process, np.geomspace(0.5, 1e-12, n)),
    "TotalMass": lambda process, n: crm.TotalMass(process),
}
COUNTS = np.array([38, 21, 12, 9, 4, 2, 1, 1])
ROWS = 40


class Case(NamedTuple):
    law: str
    process: str
    n: int
    data: str

    def hyperparameters(self):
        return {name: numpyro.sample(name, PRIORS[name]) for name in PROCESSES[self.process][1]}

    def process_at(self, values):
        return PROCESSES[self.process][0](**values)

    def model(self):
        values = self.hyperparameters()
        w = numpyro.sample("w", LAWS[self.law](self.process_at(values), self.n))
        if self.data == "few":
            # A noisy count of the atoms that 50 rows would reveal.
            seen = -jnp.expm1(-50 * w).sum()
            return values, numpyro.sample("x", dist.Normal(seen, 2.0), obs=5.0), seen
        if self.data == "many":
            counts = np.pad(COUNTS, (0, self.n - len(COUNTS)))
            numpyro.sample("x", self._counts(w), obs=counts)
        return values, None, None

    def _counts(self, w):
        if self.law == "Normalized":
            return dist.Multinomial(COUNTS.sum(), w)
        law = dist.Poisson(ROWS * w) if self.process in GAMMA_FAMILY else dist.Binomial(ROWS, w)
        return law.to_event(1)

    def weighted_draw(self, key):
        """Of the prior. For counts the weights are integrated out."""
        if self.data != "many":
            values, x, seen = handlers.seed(self.model, key)()
            return values, 0.0 if x is None else -((x - seen) ** 2) / 8
        values = handlers.seed(self.hyperparameters, key)()
        process = self.process_at(values)
        if self.law == "Normalized":
            law = crm.ClusterSpectrum(process, int(COUNTS.sum()), self.n)
            return values, law.log_prob(crm.spectrum(COUNTS))
        if self.process not in GAMMA_FAMILY:
            law = crm.FeatureSpectrum(process, ROWS, self.n)
            return values, law.log_prob(crm.spectrum(COUNTS, ROWS))
        terms = crm.IID(process, self.n).size.log_poisson(np.r_[COUNTS, 0.0], np.log(ROWS))
        return values, terms[:-1].sum() + (self.n - len(COUNTS)) * terms[-1]


def generated():
    rng = np.random.default_rng(SEED)
    sizes = itertools.cycle(rng.permutation([10, 30, 100, 200, 500]))
    pairs = [*itertools.product(LAWS, ["none", "few"])]
    for law, data in pairs + [("IID", "many")] * 4 + [("Normalized", "many")] * 2:
        needs_gamma = law in ("GroupWeights", "TotalMass") or (law, data) == ("Normalized", "many")
        process = str(rng.choice(GAMMA_FAMILY if needs_gamma else list(PROCESSES)))
        n = int(next(sizes))
        # These two take a quadrature or a root for each atom.
        yield Case(law, process, min(n, 30) if law in ("GroupWeights", "inverse Lévy") else n, data)


def reference(case, count=20_000):
    """Weighted draws of the hyperparameters."""
    keys = jax.random.split(jax.random.key(1), count)
    values, logs = jax.jit(lambda x: jax.lax.map(case.weighted_draw, x, batch_size=200))(keys)
    return jax.tree.map(np.asarray, values), softmax(np.asarray(logs, float))


@pytest.mark.release
@pytest.mark.parametrize("case", list(generated()), ids=lambda case: "-".join(map(str, case)))
def test_the_quantiles_of_the_hyperparameters(case):
    length = 6000 if case.data == "many" else 3000
    mcmc = MCMC(NUTS(case.model), num_warmup=500, num_samples=length, progress_bar=False)
    mcmc.run(jax.random.key(SEED))
    divergences = int(mcmc.get_extra_fields()["diverging"].sum())
    print(case, f"{divergences} divergences")
    values, weights = reference(case)
    for (name, x), level in itertools.product(values.items(), (0.05, 0.5, 0.95)):
        quantile = np.quantile(x, level, weights=weights, method="inverted_cdf")
        error = np.sqrt(weights**2 @ ((x < quantile) - level) ** 2)
        assert_chain_mean(mcmc.get_samples(True)[name] < quantile, level, Z * error)
    assert divergences < 0.005 * length


@pytest.mark.slow
@pytest.mark.parametrize("centered", [False, pytest.param(True, marks=pytest.mark.release)])
def test_five_features_among_a_hundred_atoms(centered):
    """Underflow would be a wall near α = 1, in the middle of this posterior."""
    counts = np.pad([30, 18, 9, 4, 1], (0, 95))

    def model():
        alpha = numpyro.sample("alpha", dist.Gamma(1.0, 1.0))
        w = numpyro.sample("w", crm.IID(crm.BetaProcess(alpha), 100, centered=centered))
        numpyro.sample("x", dist.Binomial(40, w).to_event(1), obs=counts)

    length = 20_000 if centered else 2500
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=length, progress_bar=False)
    mcmc.run(jax.random.key(SEED))
    # With all its atoms the buffet has α ~ Gamma(1 + 5, 1 + H₄₀), and 100 come within 0.01 of that.
    assert_chain_mean(mcmc.get_samples(True)["alpha"], 6 / (1 + (1 / np.arange(1, 41)).sum()), 0.01)
