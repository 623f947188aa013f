"""What a saved fit keeps of its model, so that another model can be refused."""

from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.infer.util import log_density

from numpyro_crm.mixture.components.conjugate import ConjugateFamily, as_conjugate
from numpyro_crm.mixture.components.family import Atoms, Family
from numpyro_crm.mixture.data.observations import Dataset, Observations
from numpyro_crm.mixture.data.scales import stated_steps
from numpyro_crm.mixture.preparation import Prepared
from numpyro_crm.mixture.prior import Values, WeightPrior, log_priors
from numpyro_crm.mixture.problem import sample_atoms
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.numerics.staging import staged
from numpyro_crm.processes.generalized_gamma import GammaProcess
from numpyro_crm.races.choice import race


def structure(prior: WeightPrior, family: Family) -> dict[str, Any]:
    arrival = race(GammaProcess(1.0), prior.arrival).arrival
    parameters = ", ".join(f"{float(leaf):.6g}" for leaf in jax.tree.leaves(arrival))
    return {
        "components": type(family).__name__,
        "n": prior.n,
        "arrival": f"{type(arrival).__name__}({parameters})",
        "time": prior.time,
        **{name: f"{float(value):.6g}" for name, value in prior.fixed.items()},
        **dict.fromkeys(prior.learned, "learned"),
    }


def check_structure(prior: WeightPrior, family: Family, stored: dict[str, Any]) -> None:
    for part, given in structure(prior, family).items():
        if given != (was := stored.get(part, "not a parameter")):
            raise _mismatch(f"its {part} is {given}, but was {was}")


def check_reading(components: Family | None, missing: str, data: Dataset) -> None:
    categories = sorted(set(components.categories(data.table))) if components else []
    if categories != data.categories:
        found, stored = (
            list(map(data.table.column_name, x)) for x in (categories, data.categories)
        )
        raise _mismatch(f"its categories are [{', '.join(found)}], but were [{', '.join(stored)}]")
    if missing == "error" and np.isnan(data.observations.x).any():
        raise _mismatch('the data have gaps, so it needs missing="marginalize"')


def check_rounding(rounding: Any, prepared: Prepared) -> None:
    stated = stated_steps(rounding, prepared.dataset, prepared.rounding)
    if not np.allclose(stated, prepared.rounding, rtol=1e-6, atol=0):
        raise _mismatch(f"its rounding is {stated}, but was {prepared.rounding}")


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


def _mismatch(cause: str) -> ValueError:
    return ValueError(f"The model does not match the fit: {cause}.")


def _values_at(record: Record, probe: dict[str, Any]) -> dict[str, Any]:
    values = {name: np.asarray(x) for name, x in probe["hyperparameters"].items()}
    priors = log_priors(record.prior.learned, values) if values else {}
    found: Values = {f"prior of {name}": value for name, value in priors.items()}
    if "atoms" in probe:
        atoms = {name: np.asarray(x) for name, x in probe["atoms"].items()}
        found |= _log_densities(record.family, atoms, jax.tree.map(lambda x: x[:16], record.rows))
    else:
        found["base measure"] = as_conjugate(record.family).arguments()
    return {part: np.asarray(x, float).tolist() for part, x in found.items()}


@staged
def _log_densities(family: Family, atoms: Atoms, rows: Observations) -> dict[str, Array]:
    count = len(next(iter(atoms.values())))
    return {
        "base measure": log_density(sample_atoms, (family, count), {}, atoms)[0],
        "likelihood": family.log_likelihood(atoms, rows).max(0),
    }
