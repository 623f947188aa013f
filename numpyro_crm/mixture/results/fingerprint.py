"""What a saved fit keeps of its model, so that another model can be refused."""

from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.infer.util import log_density

from numpyro_crm._runtime.staging import staged
from numpyro_crm.mixture.components.base import BaseComponents
from numpyro_crm.mixture.data.reading import Dataset
from numpyro_crm.mixture.data.rounding import stated_steps
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.conjugate import ConjugateFamily, as_conjugate
from numpyro_crm.mixture.families.family import Atoms, Family, sample_atoms
from numpyro_crm.mixture.preparation import Specification
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.weights.log_densities import log_hyperpriors
from numpyro_crm.mixture.weights.prior import Values, WeightPrior
from numpyro_crm.processes.generalized_gamma import GammaProcess
from numpyro_crm.races.choice import race


class MismatchError(ValueError):
    """The model is not the one that was fitted."""


def structure(prior: WeightPrior, components: BaseComponents) -> dict[str, Any]:
    arrival = race(GammaProcess(1.0), prior.arrival).arrival
    parameters = ", ".join(f"{float(leaf):.6g}" for leaf in jax.tree.leaves(arrival))
    return {
        "components": components.name,
        "n": prior.kind.n,
        "arrival": f"{type(arrival).__name__}({parameters})",
        "time": prior.time,
        **{name: f"{float(value):.6g}" for name, value in prior.fixed.items()},
        **dict.fromkeys(prior.learned, "learned"),
    }


def check_structure(prior: WeightPrior, components: BaseComponents, stored: dict[str, Any]) -> None:
    for part, given in structure(prior, components).items():
        if given != (was := stored.get(part, "not a parameter")):
            raise _mismatch(f"its {part} is {given}, but was {was}")


def check_reading(components: BaseComponents, model: Specification, data: Dataset) -> None:
    header, steps = data.schema.x, data.schema.rounding
    found, stored = (
        [header[j].label for j in sorted(set(x))]
        for x in (components.categories(header), header.categories)
    )
    if found != stored:
        raise _mismatch(f"its categories are {found}, but were {stored}")
    if model.missing == "error" and np.isnan(data.rows.x).any():
        raise _mismatch('the data have missing values, so it needs missing="marginalize"')
    stated = stated_steps(model.rounding, header)
    if (
        (~np.isnan(stated) & ~np.isclose(stated, steps, rtol=1e-6, atol=0))
        .ravel()[header.measurements]
        .any()
    ):
        raise _mismatch(
            f"its rounding is {np.where(np.isnan(stated), steps, stated)}, but was {steps}"
        )


def check_transform(is_log: Any, stored: Any) -> None:
    if (found := np.flatnonzero(is_log).tolist()) != (was := np.flatnonzero(stored).tolist()):
        raise _mismatch(f"its transform takes the log of the columns {found}, and not of {was}")


def check_learned(family: Family, stored: Values) -> None:
    if set(family.base_shapes) != set(stored):
        raise _mismatch(
            f"its base measure learns {sorted(family.base_shapes)}, and not {sorted(stored)}"
        )


def densities(record: Record) -> dict[str, Any]:
    """The priors and the likelihood at one point of the first draw, with that point.

    These tell two models apart even where they hold functions, and outlive changes in NumPyro. A
    conjugate family holds none, so its arguments stand for its densities, and compile nothing.
    """
    draw = {name: x[0, 0] for name, x in record.result.draws.items()}
    probe: dict[str, Any] = {
        "hyperparameters": {name: float(draw[name]) for name in record.prior.learned}
    }
    if not isinstance(record.family, ConjugateFamily):
        heaviest = np.argsort(-draw["weights"])[:3]
        probe["atoms"] = {name: draw[name][heaviest].tolist() for name in record.posterior.atoms}
    return {"probe": probe, "values": _values_at(record, probe)}


def check_densities(record: Record, stored: dict[str, Any]) -> None:
    try:
        found = _values_at(record, stored["probe"])
    except (AssertionError, KeyError, TypeError, ValueError) as error:
        raise _mismatch("its components have other sites") from error
    for part, value in found.items():
        # Arguments may be tiny. Log densities may be near 0, and in another precision.
        slack = 1e-12 if "atoms" not in stored["probe"] and part == "base measure" else 1e-3
        if not np.allclose(value, stored["values"][part], rtol=1e-4, atol=slack):
            raise _mismatch(f"its {part} is not the one that was fitted")


def _mismatch(cause: str) -> MismatchError:
    return MismatchError(f"The model does not match the fit: {cause}.")


def _values_at(record: Record, probe: dict[str, Any]) -> dict[str, Any]:
    values = {name: np.asarray(x) for name, x in probe["hyperparameters"].items()}
    priors = log_hyperpriors(record.prior.learned, values)
    found: Values = {f"prior of {name}": value for name, value in priors.items()}
    if "atoms" in probe:
        atoms = {name: np.asarray(x) for name, x in probe["atoms"].items()}
        found |= _log_densities(record.family, atoms, record.rows.take(slice(16)))
    else:
        found["base measure"] = np.concatenate(
            list(map(_arguments, as_conjugate(record.family).parts))
        )
    return {part: np.asarray(x, float).tolist() for part, x in found.items()}


def _arguments(part: ConjugateFamily) -> np.ndarray:
    """In standard units. Saved fits hold this vector, so its order must stay."""
    others = [vars(part)[name] for name in ("mean", "precision") if name in vars(part)]
    return np.concatenate([part.base_vectors({}, 1)[0], *map(np.ravel, others)])


@staged
def _log_densities(family: Family, atoms: Atoms, rows: Rows) -> dict[str, Array]:
    count = len(next(iter(atoms.values())))
    return {
        "base measure": log_density(sample_atoms, (family, count), {}, atoms)[0],
        "likelihood": family.log_likelihood(atoms, rows).max(0),
    }
