"""A fit as ArviZ groups, and back. docs/arviz.md describes the format."""

import json
import math
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from jax import Array
from numpyro.infer.util import log_density

from numpyro_crm.diagnostics.arviz_data import Group, build_arviz_data, read_groups
from numpyro_crm.mixture.components.family import Atoms, Family
from numpyro_crm.mixture.data import Censored, Observations, Units
from numpyro_crm.mixture.methods.run import Result
from numpyro_crm.mixture.prior import Values, WeightPrior
from numpyro_crm.mixture.problem import prepare, sample_atoms
from numpyro_crm.numerics.checks import check_memory
from numpyro_crm.numerics.staging import staged
from numpyro_crm.processes.generalized_gamma import GammaProcess
from numpyro_crm.races.choice import race

if TYPE_CHECKING:
    from numpyro_crm.mixture.fit import MixtureFit
    from numpyro_crm.mixture.model import NGGPMixture

Fit = TypeVar("Fit", bound="MixtureFit")
FORMAT_VERSION = 1
_LOG_WEIGHT = "truncation_log_weight"


def invariant_draws(fit: "MixtureFit") -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The quantities that label switching cannot touch, and where the density is taken.

    That is at up to nine observations, evenly spaced over the range of the first column.
    """
    x = fit._prepared.dataset.observations.x
    first = x.reshape(len(x), -1)[:, 0]
    rows = np.unique(
        [np.abs(first - point).argmin() for point in np.linspace(first.min(), first.max(), 9)]
    )
    rows = rows[np.argsort(first[rows])]
    probes = jax.tree.map(lambda column: column[rows], fit._data._replace(bounds=None))
    draws = {
        name: fit._result.draws[name].astype(np.float64) for name in sorted(fit.model.prior.learned)
    }
    draws |= {"num_clusters": fit.num_clusters, "density": np.exp(fit._log_densities(probes))}
    return draws, x[rows] if x.ndim == 1 and probes.covariates is None else rows


def export(fit: "MixtureFit", pointwise: bool) -> Any:
    (x, covariates, bounds), names, covariate_names = fit._prepared.dataset
    if pointwise:
        check_memory(
            "The pointwise log-likelihood and the posterior predictive draws",
            math.prod(fit._shape) * (len(x) + x.size),
            "Use to_arviz(pointwise=False), and log_predictive on held-out data to compare models.",
        )
    invariants, points = invariant_draws(fit)
    row_dims = ["observation", "feature"][: x.ndim]
    coords: dict[str, Any] = {"point": points}
    if x.ndim == 2 and names:
        coords |= {"feature": list(names), "factor": list(names)}
    if covariates is not None:
        listed = list(covariate_names or map(str, range(covariates.shape[1])))
        coords |= {"covariate": listed, "coefficient": ["intercept", *listed]}

    atoms = {name: x for name, x in fit.samples.items() if name not in invariants}
    atoms["cluster_sizes"] = fit.cluster_sizes
    atom_dims = {
        name: [
            "component",
            *fit._family.site_dims.get(name, [f"{name}_dim_{i}" for i in range(value.ndim - 3)]),
        ]
        for name, value in atoms.items()
        if value.ndim > 2
    }
    constants = {} if bounds is None else bounds._asdict()
    constants |= {} if covariates is None else {"covariates": covariates}
    constants |= {} if fit.losses is None else {"loss": fit.losses}
    constant_dims = {"lower": ["observation"], "upper": ["observation"]}
    constant_dims |= {"covariates": ["observation", "covariate"], "loss": ["step"]}
    groups = {
        "posterior": Group(invariants, {"density": ["point"]}),
        "atoms": Group(atoms, atom_dims),
        "sample_stats": Group(fit.stats | {_LOG_WEIGHT: fit._log_weights_to_infinite}, {}),
        "observed_data": Group({"x": x}, {"x": row_dims}, sampled=False),
        "constant_data": Group(constants, constant_dims, sampled=False),
    }
    if pointwise:
        groups["log_likelihood"] = Group(
            {"x": fit._log_densities(fit._data)}, {"x": ["observation"]}
        )
        groups["posterior_predictive"] = Group(
            {"x": fit._by_chain(fit.simulate())}, {"x": row_dims}
        )
    record = {
        "method": fit.method,
        "seed": fit._seed,
        "columns": names,
        "covariate_columns": covariate_names,
        "summary": [np.asarray(value).tolist() for value in fit._prepared.summary],
        "model": _description(fit.model, fit._family),
        "densities": _densities(fit),
    }
    attrs = {"numpyro_crm_format": FORMAT_VERSION, "numpyro_crm_fit": json.dumps(record)}
    return build_arviz_data(groups, coords, attrs)


def restore(cls: type[Fit], model: "NGGPMixture", data: Any) -> Fit:
    groups, attrs = read_groups(data)
    version = attrs.get("numpyro_crm_format")
    if version is None or not {"atoms", "observed_data", "sample_stats"} <= set(groups):
        raise ValueError("These data do not hold a whole fit from MixtureFit.to_arviz.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The fit has format {version}, newer than {FORMAT_VERSION}. Upgrade numpyro_crm."
        )
    record, constants = json.loads(attrs["numpyro_crm_fit"]), groups.get("constant_data", {})
    x = (
        Censored(constants["lower"], constants["upper"])
        if "lower" in constants
        else groups["observed_data"]["x"]
    )
    if model.components is not None:
        _refuse_difference(
            "components", record["model"]["components"], type(model.components).__name__
        )
    summary = Units(*map(np.asarray, record["summary"]))
    prepared = prepare(model.prior, model.components, x, constants.get("covariates"), summary)
    family = prepared.problem.family
    for part, found in _description(model, family).items():
        _refuse_difference(part, record["model"][part], found)
    names, covariate_names = (
        record[key] and tuple(record[key]) for key in ("columns", "covariate_columns")
    )
    prepared = prepared._replace(
        dataset=prepared.dataset._replace(names=names, covariate_names=covariate_names)
    )

    maps, stats = family.site_maps(prepared.units), groups["sample_stats"]
    draws = {
        name: maps[name].backward(x) if name in maps else x for name, x in groups["atoms"].items()
    }
    draws |= {name: groups["posterior"][name] for name in model.prior.learned}
    log_weights, sizes = stats.pop(_LOG_WEIGHT), draws.pop("cluster_sizes")
    fit = cls(
        model,
        prepared,
        record["method"],
        Result(draws, stats, sizes, constants.get("loss")),
        record["seed"],
    )
    vars(fit)["_log_weights_to_infinite"] = log_weights
    _check_densities(fit, record["densities"])
    return fit


def _refuse_difference(part: str, stored: Any, given: Any) -> None:
    if stored != given:
        raise ValueError(
            f"The model does not match the fit: its {part} is {given}, but was {stored}."
        )


def _description(model: "NGGPMixture", family: Family) -> dict[str, Any]:
    prior = model.prior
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


def _densities(fit: "MixtureFit", probe: Any = None) -> dict[str, Any]:
    """The priors and the likelihood at one point, which the record keeps with them.

    These tell two models apart even where they hold functions, and outlive changes in NumPyro.
    """
    if probe is None:
        draws = {name: x[0, 0] for name, x in fit._result.draws.items()}
        heaviest = np.argsort(-draws["weights"])[:3]
        probe = {
            "hyperparameters": {name: float(draws[name]) for name in fit.model.prior.learned},
            "atoms": {
                name: draws[name][heaviest].tolist() for name in fit._posterior.measures.atoms
            },
        }
    values, atoms = (
        {name: np.asarray(x) for name, x in probe[key].items()}
        for key in ("hyperparameters", "atoms")
    )
    rows = jax.tree.map(lambda column: column[:16], fit._data)
    found = _log_densities(fit.model.prior, fit._family, values, atoms, rows)
    return {
        "probe": probe,
        "values": {part: np.asarray(x, float).tolist() for part, x in found.items()},
    }


@staged
def _log_densities(
    prior: WeightPrior, family: Family, values: Values, atoms: Atoms, rows: Observations
) -> dict[str, Array]:
    count = len(next(iter(atoms.values())))
    return {
        f"prior of {name}": law.log_prob(values[name]) for name, law in prior.learned.items()
    } | {
        "base measure": log_density(sample_atoms, (family, count), {}, atoms)[0],
        "likelihood": family.log_likelihood(atoms, rows).max(0),
    }


def _check_densities(fit: "MixtureFit", stored: dict[str, Any]) -> None:
    try:
        found = _densities(fit, stored["probe"])["values"]
    except (AssertionError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            "The model does not match the fit: its components have other sites."
        ) from error
    for part, value in found.items():
        if not np.allclose(value, stored["values"][part], rtol=1e-4, atol=1e-3):
            raise ValueError(
                f"The model does not match the fit: its {part} is not the one that was fitted."
            )
