"""Components with any NumPyro prior and likelihood."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import Distribution

from numpyro_crm.mixture.components.family import Atoms, Family, Site
from numpyro_crm.mixture.data.observations import Dataset
from numpyro_crm.mixture.prior import RESERVED_SITES
from numpyro_crm.numerics.checks import check_instance, is_concrete


class Components(Family):
    """Any base measure and any likelihood, for NUTS and SVI. The data are used as they are.

    Args:
        prior: The law of one atom, in one of three forms. A `Distribution` is the site `atom`. A
            dict of them gives a site for each key. A function of no arguments may call
            `numpyro.sample` as it likes, and returns the atom or a dict.
        likelihood: Maps an atom to the `Distribution` of an observation. It is called with the
            entries of a dict as keywords, and must broadcast over leading axes.
    """

    rescales = False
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

    def sample_atoms(self, site: Site) -> Atoms:
        if isinstance(self.prior, Distribution):
            return {"atom": site("atom", self.prior.to_event())}
        if isinstance(self.prior, dict):
            return {name: site(name, law.to_event()) for name, law in self.prior.items()}
        with handlers.trace() as trace:
            self.prior()
        return {name: node["value"] for name, node in trace.items() if node["type"] == "sample"}

    def likelihood(self, atoms: Atoms, covariates: Any = None) -> Distribution:
        if isinstance(self.prior, Distribution):
            atom = atoms["atom"]
        elif isinstance(self.prior, dict):
            atom = atoms
        else:
            atom = handlers.block(handlers.substitute(self.prior, atoms))()
        return self.kernel(**atom) if isinstance(atom, Mapping) else self.kernel(atom)

    def check_fittable(self, data: Dataset) -> None:
        x, _, bounds = data.observations
        if not is_concrete(self, x):
            return
        with jax.core.eval_context():
            atom = self.feasible_atom()
            if taken := sorted(set(atom) & set(RESERVED_SITES)):
                raise ValueError(
                    f"The mixture has a site {taken[0]!r} of its own; rename the atom's."
                )
            law = self.likelihood(atom)
            check_instance("The result of likelihood", law, Distribution, "a NumPyro Distribution")
            if law.batch_shape or law.event_shape != x.shape[1:]:
                raise ValueError(
                    f"The likelihood of one atom has batch shape {law.batch_shape} and event shape "
                    f"{law.event_shape}, but one observation has shape {x.shape[1:]}. Use "
                    ".to_event() for vectors."
                )
            # Bounds that are arrays come from the atom, and say nothing about the data.
            if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(law.support)):
                outside = ~np.asarray(law.support(jnp.asarray(x)))
                exact = True if bounds is None else bounds.lower == bounds.upper
                problem = f"a value outside the support of {type(law).__name__}"
                data.table.refuse("x", outside & exact, problem)
