"""The normalized generalized gamma mixture, as a NumPyro model."""

import math
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.checks import check_instance, check_key, is_concrete, one_of
from numpyro_crm._runtime.given import first_given
from numpyro_crm._runtime.staging import one_call
from numpyro_crm._runtime.upstream import eagerly
from numpyro_crm.arrivals.arrival import Arrival
from numpyro_crm.mixture.components.base import BaseComponents
from numpyro_crm.mixture.components.general import Components, refuse_taken_sites
from numpyro_crm.mixture.data.rounding import check_rounding
from numpyro_crm.mixture.data.transform import check_transform, log_cell_widths
from numpyro_crm.mixture.fit import MixtureFit
from numpyro_crm.mixture.fitting import Request, run_method
from numpyro_crm.mixture.measure import Emission
from numpyro_crm.mixture.methods.held_atoms import atoms_by_size, most_rows
from numpyro_crm.mixture.methods.strategy import METHODS
from numpyro_crm.mixture.methods.svi.guide import guide
from numpyro_crm.mixture.methods.svi.start import starts_for_guide
from numpyro_crm.mixture.preparation import (
    USUAL_ROWS,
    Prepared,
    prepare_choices,
    prepare_to_simulate,
)
from numpyro_crm.mixture.random_distribution import (
    RandomDistribution,
    as_event_shape,
    refuse_plates,
)
from numpyro_crm.mixture.weights.kinds import kind_of
from numpyro_crm.mixture.weights.pitman_yor import SCORE, PitmanYorPrior
from numpyro_crm.mixture.weights.prior import HYPERPARAMETERS, WeightPrior, checked_concentration


class NGGPMixture:
    r"""A mixture whose weights are a normalized generalized gamma process.

    $$W \sim \mathrm{IID}(\mathrm{GGP}(\alpha, \sigma, \tau), n), \qquad \theta_k \sim H, \qquad
      x_i \sim \sum_k \frac{W_k}{\sum_j W_j}\, f(\cdot \mid \theta_k)$$

    An instance is a plain NumPyro model, and `fit` runs it with suitable settings.

    Args:
        components: $H$ and $f$. By default they are normal, chosen by the data's shape; linear
            regressions if there are covariates; or `TableComponents` if any column holds text or
            booleans, has the type of a category, or among several has just two values.
        n: `None` for the infinite model, or the number of atoms of a finite one.
        alpha: A number, or a NumPyro prior for a site of this name. By default Gamma(2, 2).
        sigma: Likewise; by default Beta(1.5, 4.5). The number 0 gives the Dirichlet process.
        tau: Likewise. Only $\alpha\tau^\sigma$ is identified, so it is best left at 1.
        arrival: The arrival kernel of the weights; by default `GammaArrival(2.0)`.
        time: As in `IID`.
        labels: `"marginal"` sums the labels out. `"enumerate"` makes them a discrete site, for
            funsor's enumeration.
        rounding: The step to which the data were rounded: one, one for each column, or a dict by
            column name. `None` or 0 means none. `"auto"` finds it from a column's ties, unless
            every argument of the components is given. It is for normal and regression components.
        missing: How to treat NaN, masked values and nulls in `x` and in new points.
            `"marginalize"` takes them as missing at random, so that a row's likelihood is the
            marginal density of its observed values. `"error"` refuses them.
        atoms: With `n=None`, how many atoms NUTS and SVI hold. All the smaller ones are a single
            remainder, whose density is the prior predictive. By default it follows from the data.
            Gibbs sampling is exact, and ignores it.
        transform: `"log"` fits the logs of all the measurements, and a dict such as
            `{"income": "log"}` those of some columns. Densities, summaries and pictures are still
            in the data's units. The components' arguments and sites are on the log scale.
        group_concentration: For rows with `groups`. Each group's weights are a Dirichlet process
            with this concentration, whose base is the NGGP. The larger it is, the more alike the
            groups are. A number, or a NumPyro prior; by default LogNormal(1.5, 1.5).
        centered: Whether the plain model samples each atom's sites themselves, such as `loc`. By
            default they are computed from sites such as `loc_decentered`, which mix far better.
            `fit` ignores it.
    """

    transform: Any = None
    group_concentration: Any = None

    def __init__(
        self,
        components: BaseComponents | None = None,
        *,
        n: int | None = None,
        alpha: float | dist.Distribution | None = None,
        sigma: float | dist.Distribution | None = None,
        tau: float | dist.Distribution = 1.0,
        arrival: Arrival | None = None,
        time: str = "exact",
        labels: str = "marginal",
        rounding: Any = "auto",
        missing: str = "marginalize",
        atoms: int | None = None,
        transform: Any = None,
        group_concentration: float | dist.Distribution | None = None,
        centered: bool = False,
    ) -> None:
        check_instance("centered", centered, bool, "True or False")
        self.centered = centered
        wanted = "a family, such as NormalComponents(), or None"
        check_instance("components", components, BaseComponents | None, wanted)
        self.components, self.rounding = components, check_rounding(rounding)
        self.labels = one_of("labels", labels, "marginal", "enumerate")
        self.missing = one_of("missing", missing, "error", "marginalize")
        self.transform = check_transform(transform)
        if group_concentration is not None:
            self.group_concentration = checked_concentration(group_concentration)
        with eagerly():
            alpha = dist.Gamma(2.0, 2.0) if alpha is None else alpha
            sigma = dist.Beta(1.5, 4.5) if sigma is None else sigma
        self.prior = WeightPrior(
            kind_of(n, atoms), arrival, time, alpha=alpha, sigma=sigma, tau=tau
        )

    @classmethod
    def pitman_yor(
        cls,
        components: BaseComponents | None = None,
        *,
        concentration: float | dist.Distribution,
        discount: float | dist.Distribution,
        n: int | None = None,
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
        model.prior = PitmanYorPrior(model.prior.kind, arrival, time, concentration, discount)
        if isinstance(components, Components):
            refuse_taken_sites(components.family().atom_shapes, model.prior.learned)
        return model

    @property
    def n(self) -> int | None:
        return self.prior.kind.n

    @property
    def atoms(self) -> int | None:
        return self.prior.kind.atoms

    def __call__(
        self,
        x: Any = None,
        covariates: Any = None,
        *,
        exposure: Any = None,
        groups: Any = None,
        m: int | None = None,
        batch_size: int | None = None,
    ) -> None:
        """The model, whose observed site is `x`.

        Args:
            x: The observations. Without them, any argument omitted from the components gets a
                default that suits data of mean 0 and variance 1, or counts of mean 1.
            covariates: A row for each observation, for `RegressionComponents`.
            exposure: For counts: a value for each row, or for each count in each row. A rate is
                then for a unit of it.
            groups: A label for each row. The site `group_weights` has the groups in sorted order,
                or in the order that a category declares.
            m: Without `x`, the number of observations to simulate.
            batch_size: The size of a random minibatch, for SVI.
        """
        prepared = self._prepare(x, covariates, exposure, groups, m)
        rows = prepared.problem.data
        observed = None if x is None else prepared.data.rows.x
        log_widths = log_cell_widths(prepared.data, rows)
        measure = prepared.problem.sample_measure(prepared.site_maps, self.centered)
        if not rows.size:
            return
        with numpyro.plate("observation", rows.size, subsample_size=batch_size) as chosen:
            if batch_size is not None:
                rows = rows.take(chosen)
                observed = None if observed is None else jnp.asarray(observed)[chosen]
                log_widths = jnp.asarray(log_widths)[chosen]
            labels = None
            if self.labels == "enumerate":
                law = dist.Categorical(logits=measure.log_weights_of(rows))
                labels = numpyro.sample("labels", law, infer={"enumerate": "parallel"})
            law = Emission(measure, labels, rows, prepared.data.schema.units, observed, log_widths)
            numpyro.sample("x", law, obs=observed)

    def guide(
        self,
        x: Any,
        covariates: Any = None,
        *,
        exposure: Any = None,
        groups: Any = None,
        batch_size: int | None = None,
    ) -> None:
        """A guide for SVI, with the model's arguments. It starts from a clustering of the data."""
        prepared = self._prepare(x, covariates, exposure, groups, None)
        prepared.components.check_gradients()
        guide(prepared.problem, partial(starts_for_guide, prepared.problem), prepared.site_maps)

    def random_distribution(self, event_shape: Shape = ()) -> RandomDistribution:
        """Inside your own model: sample the mixture's sites, and return the law of one value.

        Use it as the prior of a latent site, such as random effects, in any plate. Arguments
        omitted from the components are learned, from priors that suit values of about mean 0 and
        variance 1. For a second mixture in one model, call it under `numpyro.handlers.scope`.

        Args:
            event_shape: The shape of one value: `()`, or `(d,)` for vectors.
        """
        shape = as_event_shape(event_shape)
        if self.components is not None and self.components.has_covariates:
            raise ValueError("A mixture of regressions is not the law of one value.")
        if self.transform is not None:
            raise ValueError(
                "random_distribution takes no transform. Sample the logs from it, and take exp."
            )
        refuse_plates()
        prepared = _holding(
            prepare_to_simulate(self, None, None, width=math.prod(shape)), USUAL_ROWS
        )
        prepared.components.check_gradients()
        measure = prepared.problem.sample_measure(prepared.site_maps, self.centered)
        law = RandomDistribution(
            measure, prepared.data.schema.units, most_rows(self.prior, len(measure.log_weights))
        )
        if shape and law.event_shape != shape:
            raise ValueError(
                f"{prepared.components.name} gives values of shape {law.event_shape}, but "
                f"event_shape is {shape}."
            )
        return law

    def _prepare(
        self, x: Any, covariates: Any, exposure: Any, groups: Any, m: int | None
    ) -> Prepared:
        if x is not None and m is not None:
            raise ValueError("Give the data x, or the number m to simulate, but not both.")
        if x is None:
            prepared = prepare_to_simulate(self, m, covariates, exposure, groups=groups)
        else:
            prepared = _as_given(
                prepare_choices(self, x, covariates, exposure, groups, any_rows=True)
            )
        return _holding(prepared, prepared.problem.data.size)

    @one_call()
    def fit(
        self,
        key: Array,
        x: Any,
        covariates: Any = None,
        *,
        exposure: Any = None,
        groups: Any = None,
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
            exposure: For counts: a value for each row, or for each count in each row. A rate is
                then for a unit of it.
            groups: A label of any type for each row. The groups then share the components, and
                each has weights of its own.
            method: `"gibbs"`, `"nuts"` or `"svi"`. With conjugate components, `"auto"` takes
                Gibbs, or past 16,384 rows SVI wherever that has honest intervals. With other
                components it takes NUTS, or SVI for over 5,000 rows.
                Sharded rows take Gibbs where it applies, or else SVI.
            num_warmup: Steps discarded from each chain. SVI has none: it runs until it converges.
                Without this and `num_samples`, Gibbs sampling runs until the chains agree on the
                density and the large clusters, or until it reaches the maximum length, which the
                progress bar shows.
            num_samples: Draws kept from each chain. By default there are at most 2,000, and fewer
                if the components have many parameters.
            num_chains: The number of chains. Under SVI they are draws from one approximation.
            thinning: Steps of MCMC for each draw kept.
            batch_size: The size of SVI's minibatches, where it takes gradient steps.
            progress_bar: Whether to show one.
        """
        check_key(key)
        one_of("method", method, "auto", *METHODS)
        if not is_concrete(key, x, covariates, exposure):
            raise ValueError(
                "fit cannot run under jit or vmap. Use MCMC or SVI on the model there."
            )
        choices = prepare_choices(self, x, covariates, exposure, groups)
        choices = [each.without_empty_rows() for each in choices]
        request = Request(
            method, num_warmup, num_samples, num_chains, thinning, batch_size, progress_bar
        )
        return MixtureFit(self, run_method(key, choices, request))

    def __repr__(self) -> str:
        priors = {name: type(law).__name__ for name, law in self.prior.learned.items()}
        given = self.prior.fixed | priors
        if (own := self.group_concentration) is not None:
            is_learned = isinstance(own, dist.Distribution)
            given["group_concentration"] = type(own).__name__ if is_learned else own
        hyperparameters = ", ".join(f"{k}={given[k]}" for k in sorted(given) if k != SCORE)
        maker = "NGGPMixture" + ".pitman_yor" * isinstance(self.prior, PitmanYorPrior)
        transform = f", transform={self.transform!r}" * (self.transform is not None)
        return f"{maker}({self.components}, n={self.n}, {hyperparameters}{transform})"


def _as_given(choices: list[Prepared]) -> Prepared:
    """The first that has gradients, unless the caller has values for another's atoms, as from a fit
    that chose it.
    """
    if len(choices) == 1:
        return choices[0]
    choices = sorted(choices, key=lambda x: x.problem.family.obstacle_to_gradients() is not None)
    sites = [x.problem.family.atom_shapes.keys() for x in choices]
    owners = {name: x for x in choices for name in x.problem.family.atom_shapes}
    owners = {name: x for name, x in owners.items() if not all(name in own for own in sites)}
    given = first_given(
        dict.fromkeys(owners, dist.Normal(validate_args=False)), is_latent=False, plate="component"
    )
    return owners[given.name] if given else choices[0]


def _holding(prepared: Prepared, rows: int) -> Prepared:
    """The plain model's atoms follow from the number of rows, since their values may be traced."""
    problem = prepared.problem
    kind = problem.prior.kind.bounded(partial(atoms_by_size, problem.prior, rows))
    return prepared._replace(problem=problem.with_kind(kind))
