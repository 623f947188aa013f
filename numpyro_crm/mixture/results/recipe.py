"""A model as JSON, from which a saved fit builds it again. It holds no code, and runs none."""

import inspect
from typing import Any

import numpy as np
import numpyro.distributions as dist

from numpyro_crm.arrivals.deterministic import DeterministicArrival
from numpyro_crm.arrivals.gamma import ExponentialArrival, GammaArrival
from numpyro_crm.arrivals.inverse_gamma import InverseGammaArrival
from numpyro_crm.arrivals.pareto import ParetoArrival
from numpyro_crm.mixture.components.base import BaseComponents
from numpyro_crm.mixture.components.categorical import CategoricalComponents
from numpyro_crm.mixture.components.normal import (
    DiagonalNormalComponents,
    MultivariateNormalComponents,
    NormalComponents,
)
from numpyro_crm.mixture.components.poisson import PoissonComponents
from numpyro_crm.mixture.components.regression import RegressionComponents
from numpyro_crm.mixture.components.table import TableComponents
from numpyro_crm.mixture.preparation import Specification
from numpyro_crm.mixture.weights.pitman_yor import SCORE

CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(NormalComponents, DiagonalNormalComponents, MultivariateNormalComponents),
        *(RegressionComponents, PoissonComponents, CategoricalComponents, TableComponents),
        *(GammaArrival, ExponentialArrival, InverseGammaArrival),
        *(ParetoArrival, DeterministicArrival),
        *(dist.Gamma, dist.InverseGamma, dist.Exponential, dist.LogNormal, dist.Beta),
        *(dist.Uniform, dist.HalfNormal, dist.HalfCauchy),
    )
}
"""Those that a recipe can name. Each keeps its arguments as attributes."""


class _NotOursError(Exception):
    """The model holds the user's own law or code."""


def recipe_of(model: Specification) -> dict[str, Any] | None:
    """The model's arguments; `None` if it holds the user's own laws or code."""
    prior = model.prior
    arguments = {name: x for name, x in (prior.fixed | prior.learned).items() if name != SCORE}
    arguments |= {"n": prior.kind.n, "atoms": prior.kind.atoms}
    arguments |= {"arrival": prior.arrival, "time": prior.time}
    for name in Specification.__annotations__.keys() - {"prior"}:
        arguments[name] = getattr(model, name)
    try:
        return {name: _to_json(arguments[name]) for name in sorted(arguments)}
    except _NotOursError:
        return None


def arguments_in(recipe: dict[str, Any]) -> dict[str, Any]:
    return {name: _from_json(value) for name, value in recipe.items()}


def _to_json(value: Any) -> Any:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, tuple):
        return list(map(_to_json, value))
    if isinstance(value, dict):
        return {"items": _to_json(tuple(value.items()))}
    if isinstance(value, int | float) or hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    if CLASSES.get(type(value).__name__) is not type(value):
        raise _NotOursError
    names = set(inspect.signature(type(value).__init__).parameters)
    names -= {"self", "validate_args", "args", "kwargs"}
    found = {"class": type(value).__name__}
    found |= {name: _to_json(getattr(value, name)) for name in sorted(names)}
    return found | ({"labels": _to_json(value._names)} if isinstance(value, BaseComponents) else {})


def _from_json(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "items" in value:
        return dict(value["items"])
    arguments = arguments_in(value)
    labels = arguments.pop("labels", ())
    made = CLASSES[arguments.pop("class")](**arguments)
    if labels:
        made._names = tuple((name, axis, tuple(names)) for name, axis, names in labels)
    return made
