"""Components with any NumPyro prior and likelihood."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.distributions import Distribution, Independent, constraints

from numpyro_crm._runtime.arrays import precision
from numpyro_crm._runtime.checks import check_instance, is_concrete
from numpyro_crm._runtime.staging import exclusive
from numpyro_crm._runtime.upstream import eagerly
from numpyro_crm.mixture.components.base import BaseComponents
from numpyro_crm.mixture.data.reading import Dataset
from numpyro_crm.mixture.data.schema import Schema
from numpyro_crm.mixture.families.family import Atoms
from numpyro_crm.mixture.families.general import GeneralFamily
from numpyro_crm.mixture.weights.prior import RESERVED_SITES

_PROBES = 8


def refuse_taken_sites(atom: Atoms, names: Iterable[str]) -> None:
    if taken := sorted(set(atom) & set(names)):
        raise ValueError(f"The mixture has a site {taken[0]!r} of its own; rename the atom's.")


class Components(BaseComponents):
    """Any base measure and any likelihood, for NUTS and SVI. The data are used as they are.

    Args:
        prior: The law of one atom, in one of three forms. A `Distribution` is the site `atom`. A
            dict of them gives a site for each key. A function of no arguments may call
            `numpyro.sample` as it likes, and returns the atom or a dict.
        likelihood: Maps an atom to the `Distribution` of an observation. It is called with the
            entries of a dict as keywords, and must broadcast over leading axes.
    """

    data_ndim = None

    def __init__(
        self,
        prior: Distribution | Mapping[str, Distribution] | Callable[[], Any],
        likelihood: Callable[..., Distribution],
    ) -> None:
        laws = prior.values() if isinstance(prior, Mapping) else ()
        if not (callable(prior) or laws) or not all(isinstance(law, Distribution) for law in laws):
            raise ValueError(
                f"prior must be a Distribution, a dict of them or a function, got {prior!r}."
            )
        if not callable(likelihood) or isinstance(likelihood, Distribution):
            raise ValueError(
                f"likelihood must be a function from an atom to a Distribution, got {likelihood!r}."
            )
        self.prior = dict(prior) if isinstance(prior, Mapping) else prior
        self.kernel = likelihood

    def family(self, schema: Schema | None = None) -> GeneralFamily:
        return GeneralFamily(self.prior, self.kernel)

    @exclusive
    def check_fittable(self, data: Dataset) -> None:
        x = data.rows.x
        if not is_concrete(self, x):
            return
        with eagerly():
            atom = self.family().feasible_atom()
            refuse_taken_sites(atom, RESERVED_SITES)
            law = self.family().likelihood(atom)
            check_instance("The result of likelihood", law, Distribution, "a NumPyro Distribution")
            if law.batch_shape or law.event_shape != x.shape[1:]:
                raise ValueError(
                    f"The likelihood of one atom has batch shape {law.batch_shape} and event shape "
                    f"{law.event_shape}, but one observation has shape {x.shape[1:]}. Use "
                    ".to_event() for vectors."
                )
            if not self._support_moves(atom):
                self._check_support(data, law)
        deviation = np.nanstd(x, 0)
        allowed = 1e-3 * np.where(deviation > 0, deviation, np.inf)
        lost = np.abs(x - x.astype(precision().dtype)) > allowed
        data.refuse(lost, "a value too large for its spread (centre the data, or enable x64)")

    @exclusive
    def check_gradients(self) -> None:
        if not is_concrete(self):
            return
        with eagerly():
            if self._support_moves(self.family().feasible_atom()):
                raise ValueError(
                    "The likelihood's support moves with the atom. Gradients do not see its edge, "
                    "so NUTS and SVI would give a wrong density. Use a kernel with a fixed support "
                    "and a steep smooth edge."
                )

    def _support_moves(self, atom: Atoms) -> bool:
        def bounds(atom: Atoms) -> list[Any]:
            return jax.tree.leaves(self.family().likelihood(atom).support)

        if not any(isinstance(leaf, jax.Array) for leaf in bounds(atom)):
            return False
        others = map(bounds, self._probes())
        return any(not all(map(np.array_equal, bounds(atom), other)) for other in others)

    def _probes(self) -> list[Atoms]:
        with handlers.block(), handlers.seed(rng_seed=0):
            return [self.family().sample_atoms(numpyro.sample) for _ in range(_PROBES)]

    def _check_support(self, data: Dataset, law: Distribution) -> None:
        x, bounds = data.rows.x, data.rows.bounds
        if bounds is not None and x.ndim > 1:
            raise ValueError("Components takes censored data of one column only.")
        exact = True if bounds is None else data.rows.is_exact
        name = type(law.base_dist if isinstance(law, Independent) else law).__name__
        filled = np.where(np.isnan(x), law.support.feasible_like(jnp.asarray(x)), x)
        outside = ~np.asarray(law.support(jnp.asarray(filled)))
        data.refuse(outside & exact, f"a value outside the support of {name}")
        if law.is_discrete:
            overflows = np.abs(x) > np.iinfo(jnp.result_type(int)).max
            data.refuse(overflows, "a count too large for int32 (enable x64)")
            return
        support = getattr(law.support, "base_constraint", law.support)
        ends = [getattr(support, end, np.nan) for end in ("lower_bound", "upper_bound")]
        if bounds is not None:
            beyond = ((bounds.upper <= ends[0]) | (bounds.lower >= ends[1])) & ~np.asarray(exact)
            problem = f"an interval outside the support of {name}"
            data.schema.x.refuse("x", np.column_stack(bounds), beyond, problem)
        held = filled.astype(precision().dtype)
        on_edge = np.array((held == ends[0]) | (held == ends[1])) & exact
        if support is constraints.simplex:
            on_edge = held == 0
        rows = np.flatnonzero(on_edge.reshape(len(x), -1).any(1))
        if len(rows):
            densities = [
                self.family().likelihood(atom).log_prob(held[rows]) for atom in self._probes()
            ]
            on_edge[rows[np.isfinite(densities).all(0)]] = False
            problem = f"a value on the edge of the support, where {name} has density 0 or infinity,"
            data.refuse(on_edge, problem)
