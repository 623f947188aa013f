"""Any NumPyro prior on an atom, and any likelihood."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.infer.util import log_density
from numpyro.primitives import Messenger

from numpyro_crm._runtime.checks import is_concrete, warn
from numpyro_crm._runtime.staging import exclusive, one_call, staged
from numpyro_crm._runtime.upstream import closes_over_tracer, eagerly
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.family import Atoms, Family, Site
from numpyro_crm.mixture.families.quadrature import (
    Quadrature,
    find_cover,
    log_integrals,
    quadrature,
    relative_error,
)

_RULE_SIZES = 2**11, 2**14, 2**17
_WANTED_ERROR, _TOLERABLE_ERROR = 0.01, 0.1
_PROBES = 128


class _LatentValues(Messenger):
    """Collects the latent sites under their own names, before a `scope` outside changes them."""

    def __enter__(self) -> Atoms:
        self.atoms: Atoms = {}
        self.names: dict[int, str] = {}
        super().__enter__()
        return self.atoms

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and not msg["is_observed"]:
            self.names[id(msg)] = msg["name"]

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if id(msg) in self.names:
            self.atoms[self.names.pop(id(msg))] = msg["value"]


class GeneralFamily(Family):
    rule: Quadrature | None = None
    """For the prior predictive, once `for_remainder` has made it."""

    def __init__(self, prior: Any, kernel: Callable[..., Distribution]) -> None:
        self.prior, self.kernel = prior, kernel

    @property
    def has_user_code(self) -> bool:
        return True

    def _log_densities(self) -> tuple[Array, Array]:
        """The log prior and the log likelihood at one point, which take all the user's code."""
        atom = self.feasible_atom()
        with handlers.block():
            log_prior = log_density(self.sample_atoms, (numpyro.sample,), {}, atom)[0]
        law = self.likelihood(atom)
        value = law.support.feasible_like(jnp.zeros(law.shape()))
        return log_prior, law.log_prob(value.astype(int) if law.is_discrete else value)

    def sample_atoms(self, site: Site) -> Atoms:
        if isinstance(self.prior, Distribution):
            return {"atom": site("atom", self.prior.to_event())}
        if isinstance(self.prior, dict):
            return {name: site(name, law.to_event()) for name, law in self.prior.items()}
        with _LatentValues() as atoms:
            self.prior()
        return atoms

    def likelihood(self, atoms: Atoms, rows: Rows | None = None) -> Distribution:
        if isinstance(self.prior, Distribution):
            atom = atoms["atom"]
        elif isinstance(self.prior, dict):
            atom = atoms
        else:
            atom = handlers.block(handlers.substitute(self.prior, atoms))()
        return self.kernel(**atom) if isinstance(atom, Mapping) else self.kernel(atom)

    @exclusive
    def _is_fixed(self, rows: Rows | None) -> bool:
        """Whether nothing is traced, not even a value that the user's functions close over."""
        return is_concrete(self, rows) and not closes_over_tracer(self._log_densities)

    @one_call()
    def for_remainder(self, rows: Rows | None, agree: Callable[[Any], Any]) -> Self:
        """With the least rule that is accurate at some of the rows, or else at simulated ones."""
        if not self._is_fixed(None):
            return self.replace(rule=quadrature(self, find_cover(self), _RULE_SIZES[1]))
        with eagerly():
            cover = find_cover(self)
            if rows is None or not is_concrete(rows):
                rows = _simulated_rows(self)
            probes = rows.take(np.linspace(0, rows.size - 1, min(rows.size, _PROBES), dtype=int))
            for size in _RULE_SIZES:
                rule = quadrature(self, cover, size)
                error = agree(relative_error(log_integrals(self, rule, probes)))
                if error < _WANTED_ERROR:
                    break
        if error > _TOLERABLE_ERROR:
            warn(
                f"The prior predictive density of these Components is uncertain by {error:.0%} "
                f"after {size:,} quadrature points, since their prior is far wider than a "
                "component. That biases the number of small clusters. Narrow the prior, or give a "
                "finite n, which needs no such integral."
            )
        return self.replace(rule=rule)

    def annotated(self, rows: Rows) -> Rows:
        if self.rule is None:
            return rows
        with eagerly() if self._is_fixed(rows) else contextlib.nullcontext():
            return rows._replace(log_prior_predictive=self.log_prior_predictive(rows))

    def log_prior_predictive(self, rows: Rows) -> Array:
        if rows.log_prior_predictive is not None:
            return rows.log_prior_predictive
        return _log_prior_predictive(self, rows)

    def prior_predictive(self) -> tuple[Any, Distribution]:
        assert self.rule is not None
        return jnp.exp(self.rule.log_weights), self.likelihood(self.rule.atoms)

    def fresh_atoms(self, key: Array, count: int) -> Atoms:
        assert self.rule is not None
        weights = jnp.exp(self.rule.log_weights)
        chosen = jax.random.choice(key, len(weights), (count,), p=weights)
        return {name: jnp.asarray(x)[chosen] for name, x in self.rule.atoms.items()}


@staged
def _log_prior_predictive(family: GeneralFamily, rows: Rows) -> Array:
    assert family.rule is not None
    return jax.nn.logsumexp(log_integrals(family, family.rule, rows), 1)


@staged
def _simulated_rows(family: Family) -> Rows:
    atoms = Family.fresh_atoms(family, jax.random.key(1), _PROBES)
    return Rows(family.likelihood(atoms).sample(jax.random.key(2)).astype(float))
