"""The law of one column under each draw of a fit, given conditions, in standard units."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.data.units import Units
from numpyro_crm.mixture.families.general import GeneralFamily
from numpyro_crm.mixture.laws.conditionals import Components, conditional
from numpyro_crm.mixture.laws.mixture import Mixture, Part
from numpyro_crm.mixture.laws.scalars import Floats, Normal, ScalarLaw
from numpyro_crm.mixture.results.posterior import Posterior

# Components times values at a time. Arrays of this size stay in the processor's cache.
_CHUNK = 2**17


@dataclass(frozen=True)
class ColumnLaw:
    """If it `is_pooled` it is the posterior predictive law, and has one draw."""

    posterior: Posterior
    column: int
    conditions: Rows
    """Missing wherever nothing is given, as in the column itself."""
    is_pooled: bool = False

    def evaluate(
        self, function: Callable[..., Floats], rows: np.ndarray, *arguments: Floats
    ) -> Floats:
        """(draw, value): `function(mixture, *arguments)`, with these rows of the conditions."""
        found = np.empty((1 if self.is_pooled else self.posterior.size, len(rows)))
        with np.errstate(all="ignore"):
            for draws, values, mixture in self._chunks(rows):
                found[draws, values] = function(mixture, *(x[values] for x in arguments))
        return found

    def log_probability(self, rows: np.ndarray, lower: Floats, upper: Floats) -> Floats:
        """Of each interval; where its ends are equal, the log density."""
        found, is_exact = np.empty((self.posterior.size, len(rows))), lower == upper
        for own, function in ((is_exact, log_density), (~is_exact, _log_interval)):
            arguments = (lower[own], upper[own])[: 1 + (function is _log_interval)]
            found[:, own] = self.evaluate(function, rows[own], *arguments)
        return found

    def _chunks(self, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray, Mixture]]:
        """Each row's mixture is built once for each set of draws, however many values it has."""
        size, order = self.posterior.size, np.argsort(rows, kind="stable")
        width = self.posterior.components + len(self._remainder_rule()[0])
        draws = (
            size if self.is_pooled else int(np.clip(_CHUNK // width // max(len(rows), 1), 64, size))
        )
        step = max(_CHUNK // width // min(draws, size), 1)
        for first in range(0, size, draws):
            some, built = self.posterior.take(slice(first, first + draws)), np.array([-1])
            for start in range(0, len(rows), step):
                values = order[start : start + step]
                wanted, places = np.unique(rows[values], return_inverse=True)
                if not np.array_equal(wanted, built):
                    mixture, built = self._mixture(some, self.conditions.take(wanted)), wanted
                yield slice(first, first + draws), values, mixture.take(places)

    def _remainder_rule(self) -> tuple[Any, Any]:
        """The log weights and the components whose mixture is the prior predictive law."""
        family = self.posterior.family
        if not isinstance(family, GeneralFamily) or family.rule is None:
            return np.zeros(1), None
        atoms = {name: np.asarray(x, float)[None] for name, x in family.rule.atoms.items()}
        return np.asarray(family.rule.log_weights, float), Components(atoms)

    def _mixture(self, draws: Posterior, conditions: Rows) -> Mixture:
        log_weights, held = np.log(draws.weights_of(conditions).astype(float)), draws.instantiated
        atoms = Components({name: np.asarray(x, float) for name, x in draws.atoms.items()})
        kinds = [(log_weights[..., :held], atoms)]
        if draws.components > held:
            rule, fresh = self._remainder_rule()
            kinds.append((log_weights[..., held:] + rule, fresh or Components(None, draws.bases())))
        parts = []
        for weights, of in kinds:
            density, law = conditional(draws.family, of, conditions, self.column)
            shape = draws.size, conditions.size, weights.shape[-1]
            parts.append(Part(np.broadcast_to(weights + density, shape), law))
        # In the predictive law each draw counts by its density at the conditions.
        mixture = Mixture(parts).pooled() if self.is_pooled else Mixture(parts)
        if (mixture.log_total() == -math.inf).any():
            raise ValueError("A row of given has a value of density 0 under every component.")
        return mixture.normalised()


def log_density(mixture: Mixture, x: Floats) -> Floats:
    return mixture.log_mean(lambda law: law.log_density(x[:, None]))


def log_tail(is_upper: bool, mixture: Mixture, x: Floats) -> Floats:
    return np.minimum(mixture.log_mean(lambda law: law.log_tail(x[:, None], is_upper)), 0.0)


def _log_interval(mixture: Mixture, lower: Floats, upper: Floats) -> Floats:
    return mixture.log_mean(lambda law: law.log_interval(lower[:, None], upper[:, None]))


def moments_in_units(law: ScalarLaw, units: Units, ceiling: float) -> tuple[Floats, Floats]:
    """Of one column. A logged one's are restricted, and its remainder has none."""
    if units.is_log is None:
        mean, variance = law.moments()
        return units.from_standard(mean), variance * units.scale**2
    if not isinstance(law, Normal):
        return np.array(np.nan), np.array(np.nan)
    logs = Normal(units.linear.from_standard(law.loc), law.scale * units.scale)
    return logs.restricted_exp_moments(ceiling)


def restricted_means(law: ScalarLaw, units: Units, up_to: float) -> tuple[Floats, Floats]:
    """The mean of min(X, up_to), and no variance."""
    if units.is_log is not None:
        return moments_in_units(law, units, up_to)[0], np.zeros(())
    excess = law.excess(float(units.to_standard(np.array(up_to))))
    return units.from_standard(law.moments()[0] - excess), np.zeros(())


def law_of_own_column(posterior: Posterior, rows: Rows, column: int) -> ColumnLaw:
    """Given the rest of each row."""
    x = np.array(rows.matrix, float)
    x[:, column] = np.nan
    return ColumnLaw(posterior, column, rows._replace(x=x.reshape(rows.x.shape), bounds=None))
