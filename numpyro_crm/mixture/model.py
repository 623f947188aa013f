"""The normalized generalized gamma mixture, as a NumPyro model."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from numpyro_crm.arrivals.arrival import Arrival
from numpyro_crm.mixture.components.family import Family
from numpyro_crm.mixture.components.general import Components, refuse_taken_sites
from numpyro_crm.mixture.components.table import default_family
from numpyro_crm.mixture.data.observations import Observations, Units
from numpyro_crm.mixture.data.reading import read_covariates
from numpyro_crm.mixture.data.scales import check_rounding
from numpyro_crm.mixture.data.sites import sites_in_units
from numpyro_crm.mixture.emission import Emission
from numpyro_crm.mixture.methods.gibbs import DEFAULT_LENGTH, run_gibbs
from numpyro_crm.mixture.methods.nuts import run_nuts
from numpyro_crm.mixture.methods.run import Settings
from numpyro_crm.mixture.methods.svi import run_svi
from numpyro_crm.mixture.pitman_yor import SCORE, PitmanYorPrior
from numpyro_crm.mixture.preparation import in_standard_units, prepare
from numpyro_crm.mixture.prior import HYPERPARAMETERS, WeightPrior
from numpyro_crm.mixture.problem import Problem, sample_atoms
from numpyro_crm.mixture.results.fit import MixtureFit
from numpyro_crm.mixture.results.health import warn_if_untrustworthy
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.variational.guide import guide
from numpyro_crm.mixture.variational.start import Start, find_start
from numpyro_crm.numerics.checks import check_instance, check_key, is_concrete, one_of, whole_number
from numpyro_crm.numerics.uniforms import seed_from
from numpyro_crm.numerics.upstream import eagerly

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
        components: Family | None = None,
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
        check_instance("components", components, Family | None, wanted)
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
        components: Family | None = None,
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
            refuse_taken_sites(jax.eval_shape(components.feasible_atom), model.prior.learned)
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
        problem, units, observed = self._problem(x, covariates, m)
        log_weights = self.prior.sample_log_weights()
        site = sites_in_units(problem.family.site_maps(units))
        atoms = sample_atoms(problem.family.sample_base(site), len(log_weights), site)
        rows = problem.data
        if not rows.size:
            return
        with numpyro.plate("observation", rows.size, subsample_size=batch_size) as chosen:
            if batch_size is not None:
                rows = rows.take(chosen)
                observed = None if observed is None else jnp.asarray(observed)[chosen]
            labels = None
            if self.labels == "enumerate":
                law = dist.Categorical(logits=log_weights)
                labels = numpyro.sample("labels", law, infer={"enumerate": "parallel"})
            emission = Emission(problem.family, log_weights, atoms, labels, rows, units)
            numpyro.sample("x", emission, obs=observed)

    def guide(self, x: Any, covariates: Any = None, *, batch_size: int | None = None) -> None:
        """A guide for SVI, with the model's arguments. It starts from a clustering of the data."""
        problem, units, _ = self._problem(x, covariates, None)
        problem.family.check_gradients()
        starts: list[Start] = []

        def get_start(key: Array) -> Start:
            if not starts:
                starts.append(find_start(key, problem))
            return starts[0]

        guide(problem, get_start, sites_in_units(problem.family.site_maps(units)))

    def _problem(self, x: Any, covariates: Any, m: int | None) -> tuple[Problem, Units, Any]:
        if x is not None:
            if m is not None:
                raise ValueError("Give the data x, or the number m to simulate, but not both.")
            problem, dataset, _, units, _ = prepare(
                self.prior,
                self.components,
                x,
                covariates,
                self.rounding,
                self.missing,
                any_rows=True,
            )
            return problem, units, dataset.observations.x
        family = self.components or default_family((), covariates is not None)
        summary, design = family.unit_summary(), None
        if family.has_covariates != (covariates is not None):
            raise ValueError(
                "Covariates go with RegressionComponents, and with no other components."
            )
        size = 0 if m is None else whole_number("m", m)
        if covariates is not None:
            design = read_covariates(covariates).values
            size, width = design.shape
            if m not in (None, size):
                raise ValueError(f"covariates has {size} rows, but m={m}.")
            summary = Units(0.0, 1.0, np.zeros(width), np.ones(width))
        units = summary if family.rescales else Units()
        rows = Observations(np.zeros(size), design)
        return Problem(self.prior, in_standard_units(family, units, summary), rows), units, None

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
            x: The observations, a row for each: an array, a list, a pandas, polars or xarray
                object, or `Censored`.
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
        prepared = prepare(self.prior, self.components, x, covariates, self.rounding, self.missing)
        method = _choose_method(prepared.problem) if method == "auto" else method
        if method != "gibbs":
            self.prior.finite_n()
            prepared.problem.family.check_gradients()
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
        sizes = self.n or 32, prepared.problem.atom_size()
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
