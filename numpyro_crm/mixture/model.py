"""The normalized generalized gamma mixture, as a NumPyro model."""

from typing import Any, Self

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from numpyro_crm._runtime.checks import check_instance, check_key, is_concrete, one_of, whole_number
from numpyro_crm._runtime.upstream import eagerly
from numpyro_crm.arrivals.arrival import Arrival
from numpyro_crm.mixture.components.base import BaseComponents
from numpyro_crm.mixture.components.general import Components, refuse_taken_sites
from numpyro_crm.mixture.data.rounding import check_rounding
from numpyro_crm.mixture.data.sites import sites_in_units
from numpyro_crm.mixture.gibbs.run import DEFAULT_LENGTH, run_gibbs
from numpyro_crm.mixture.measure import Emission
from numpyro_crm.mixture.nuts import run_nuts
from numpyro_crm.mixture.preparation import Prepared, prepare, prepare_to_simulate
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.results.fit import MixtureFit
from numpyro_crm.mixture.results.health import warn_if_untrustworthy
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.runs import Settings
from numpyro_crm.mixture.svi.guide import guide
from numpyro_crm.mixture.svi.run import run_svi
from numpyro_crm.mixture.svi.start import Start, find_start
from numpyro_crm.mixture.weights.pitman_yor import SCORE, PitmanYorPrior
from numpyro_crm.mixture.weights.prior import HYPERPARAMETERS, WeightPrior
from numpyro_crm.numerics.uniforms import seed_from

# For each method: its function, and its default warm-up steps, draws and chains.
_METHODS = {
    "gibbs": (run_gibbs, *DEFAULT_LENGTH),
    "nuts": (run_nuts, 500, 1000, 4),
    "svi": (run_svi, 0, 500, 1),
}
_MOST_ROWS_FOR_AUTOMATIC_NUTS = 5000


class NGGPMixture:
    r"""A mixture whose weights are a normalized generalized gamma process.

    $$W \sim \mathrm{IID}(\mathrm{GGP}(\alpha, \sigma, \tau), n), \qquad \theta_k \sim H, \qquad
      x_i \sim \sum_k \frac{W_k}{\sum_j W_j}\, f(\cdot \mid \theta_k)$$

    An instance is a plain NumPyro model, and `fit` runs it with suitable settings.

    Args:
        components: $H$ and $f$. By default they are normal, chosen by the data's shape; linear
            regressions if there are covariates; or `TableComponents` for a frame with a category
            of text.
        n: The number of atoms, or `None` for the infinite model, which only Gibbs sampling fits.
        alpha: A number, or a NumPyro prior for a site of this name. By default Gamma(2, 2).
        sigma: Likewise; by default Beta(1.5, 4.5). The number 0 gives the Dirichlet process.
        tau: Likewise. Only $\alpha\tau^\sigma$ is identified, so it is best left at 1.
        arrival: The arrival kernel of the weights; by default `GammaArrival(2.0)`.
        time: As in `IID`.
        labels: `"marginal"` sums the labels out. `"enumerate"` makes them a discrete site, for
            funsor's enumeration.
        rounding: The step to which the data were rounded: one, one for each column, or a dict by
            column name. `None` or 0 means none. `"auto"` finds it in columns with ties, unless
            every argument of the components is given. It is for normal and regression components.
        missing: What NaN, masked values and nulls in `x` and in new points are: an `"error"`, or
            with `"marginalize"` missing at random, so that a row counts through what it has.
    """

    def __init__(
        self,
        components: BaseComponents | None = None,
        *,
        n: int | None = 50,
        alpha: float | dist.Distribution | None = None,
        sigma: float | dist.Distribution | None = None,
        tau: float | dist.Distribution = 1.0,
        arrival: Arrival | None = None,
        time: str = "exact",
        labels: str = "marginal",
        rounding: Any = "auto",
        missing: str = "error",
    ) -> None:
        wanted = "a family, such as NormalComponents(), or None"
        check_instance("components", components, BaseComponents | None, wanted)
        self.components, self.rounding = components, check_rounding(rounding)
        self.labels = one_of("labels", labels, "marginal", "enumerate")
        self.missing = one_of("missing", missing, "error", "marginalize")
        with eagerly():
            alpha = dist.Gamma(2.0, 2.0) if alpha is None else alpha
            sigma = dist.Beta(1.5, 4.5) if sigma is None else sigma
        self.prior = WeightPrior(n, arrival, time, alpha=alpha, sigma=sigma, tau=tau)

    @classmethod
    def pitman_yor(
        cls,
        components: BaseComponents | None = None,
        *,
        concentration: float | dist.Distribution,
        discount: float | dist.Distribution,
        n: int | None = 50,
        arrival: Arrival | None = None,
        time: str = "exact",
        **options: Any,
    ) -> Self:
        r"""The mixture whose weights are a Pitman–Yor process: an NGGP with a random mass.

        $$\tau = 1, \qquad \alpha \sim \mathrm{Gamma}(\theta/\sigma, \text{rate } 1/\sigma)$$

        Unless the discount is the number 0, the site `mass_score` holds $\alpha$, standardised.

        Args:
            components: As in `NGGPMixture`, and so are `n`, `arrival` and `time`.
            concentration: $\theta > 0$: a number, or a NumPyro prior for a site of this name.
            discount: $0 \le \sigma < 1$, likewise. The number 0 gives the Dirichlet process.
            **options: The other arguments of `NGGPMixture`, but for `alpha`, `sigma` and `tau`.
        """
        if taken := [name for name in HYPERPARAMETERS if name in options]:
            raise ValueError(f"pitman_yor takes concentration and discount, and no {taken[0]}.")
        model = cls(components, n=n, **options)
        model.prior = PitmanYorPrior(n, arrival, time, concentration, discount)
        if isinstance(components, Components):
            refuse_taken_sites(components.family().atom_shapes, model.prior.learned)
        return model

    @property
    def n(self) -> int | None:
        return self.prior.n

    def __call__(
        self,
        x: Any = None,
        covariates: Any = None,
        *,
        m: int | None = None,
        batch_size: int | None = None,
    ) -> None:
        """The model, whose observed site is `x`.

        Args:
            x: The observations. Without them, whatever the components leave out is scaled to data
                of mean 0 and variance 1, or to counts of mean 1.
            covariates: A row for each observation, for `RegressionComponents`.
            m: Without `x`, the number of observations to simulate.
            batch_size: The size of a random minibatch, for SVI.
        """
        prepared = self._prepare(x, covariates, m)
        measure = prepared.problem.sample_measure(sites_in_units(prepared.site_maps))
        rows, observed = prepared.problem.data, None if x is None else prepared.data.rows.x
        if not rows.size:
            return
        with numpyro.plate("observation", rows.size, subsample_size=batch_size) as chosen:
            if batch_size is not None:
                rows = rows.take(chosen)
                observed = None if observed is None else jnp.asarray(observed)[chosen]
            labels = None
            if self.labels == "enumerate" and measure.log_remainder is None:
                law = dist.Categorical(logits=measure.log_weights)
                labels = numpyro.sample("labels", law, infer={"enumerate": "parallel"})
            law = Emission(measure, labels, rows, prepared.data.schema.units)
            numpyro.sample("x", law, obs=observed)

    def guide(self, x: Any, covariates: Any = None, *, batch_size: int | None = None) -> None:
        """A guide for SVI, with the model's arguments. It starts from a clustering of the data."""
        prepared = self._prepare(x, covariates, None)
        prepared.components.check_gradients()
        starts: list[Start] = []

        def get_start(key: Array) -> Start:
            if not starts:
                starts.append(find_start(key, prepared.problem))
            return starts[0]

        guide(prepared.problem, get_start, sites_in_units(prepared.site_maps))

    def _prepare(self, x: Any, covariates: Any, m: int | None) -> Prepared:
        if x is None:
            self.prior.finite_n()
            return prepare_to_simulate(self, m, covariates)
        if m is not None:
            raise ValueError("Give the data x, or the number m to simulate, but not both.")
        return prepare(self, x, covariates, any_rows=True)

    def fit(
        self,
        key: Array,
        x: Any,
        covariates: Any = None,
        *,
        method: str = "auto",
        num_warmup: int | None = None,
        num_samples: int | None = None,
        num_chains: int | None = None,
        thinning: int = 1,
        batch_size: int = 1024,
        progress_bar: bool = True,
    ) -> MixtureFit:
        """Draw from the posterior. Warns of divergences, poor mixing, and an n that is too small.

        Args:
            key: A JAX random key.
            x: The observations, a row for each: an array, a list, a pandas, polars, Arrow or
                xarray object, or `Censored`.
            covariates: A row for each observation, for `RegressionComponents`.
            method: `"gibbs"`, `"nuts"` or `"svi"`. `"auto"` takes Gibbs if the components are
                conjugate and the data exact; otherwise SVI for over 5,000 rows or sharded ones,
                and NUTS for the rest.
            num_warmup: Steps discarded from each chain. SVI has none: it runs until it converges.
            num_samples: Draws kept from each chain. By default large atoms are thinned, until
                they take 200 MB or 125 draws are left.
            num_chains: The number of chains. Under SVI they are draws from one approximation.
            thinning: Steps of MCMC for each draw kept.
            batch_size: The size of SVI's minibatches.
            progress_bar: Whether to show one.
        """
        check_key(key)
        one_of("method", method, "auto", *_METHODS)
        if not is_concrete(key, x, covariates):
            raise ValueError(
                "fit cannot run under jit or vmap. Use MCMC or SVI on the model there."
            )
        prepared = prepare(self, x, covariates)
        method = _choose_method(prepared.problem) if method == "auto" else method
        if method != "gibbs":
            self.prior.finite_n()
            prepared.components.check_gradients()
        run, warmup, samples, chains = _METHODS[method]
        settings = Settings(
            whole_number("num_warmup", warmup if num_warmup is None else num_warmup, 0),
            whole_number("num_samples", samples if num_samples is None else num_samples),
            whole_number("num_chains", chains if num_chains is None else num_chains),
            whole_number("thinning", thinning),
            whole_number("batch_size", batch_size),
            progress_bar,
            may_extend=num_warmup is None and num_samples is None,
        )
        sizes = self.n or 32, prepared.problem.family.atom_size
        settings = settings.lighter(*sizes) if num_samples is None else settings
        settings.check_memory(*sizes)
        seed = seed_from(key)
        record = Record(prepared, method, run(key, prepared.problem, settings), seed)
        warn_if_untrustworthy(record)
        return MixtureFit(self, record)

    def __repr__(self) -> str:
        priors = {name: type(law).__name__ for name, law in self.prior.learned.items()}
        given = self.prior.fixed | priors
        hyperparameters = ", ".join(f"{k}={given[k]}" for k in sorted(given) if k != SCORE)
        maker = "NGGPMixture" + ".pitman_yor" * isinstance(self.prior, PitmanYorPrior)
        return f"{maker}({self.components}, n={self.n}, {hyperparameters})"


def _choose_method(problem: Problem) -> str:
    if problem.is_conjugate or problem.prior.n is None:
        return "gibbs"
    return "svi" if problem.sharded or problem.data.size > _MOST_ROWS_FOR_AUTOMATIC_NUTS else "nuts"
