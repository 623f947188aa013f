"""For each family, a component's law of one column, and its density at the conditions."""

import math
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.base_measure import PRECISION, SCALE, SHAPE
from numpyro_crm.mixture.families.categorical import CategoricalFamily
from numpyro_crm.mixture.families.family import Atoms, Family
from numpyro_crm.mixture.families.general import GeneralFamily
from numpyro_crm.mixture.families.linear import MultivariateNormalFamily, RegressionFamily
from numpyro_crm.mixture.families.normal import NormalFamily
from numpyro_crm.mixture.families.poisson import PoissonFamily
from numpyro_crm.mixture.families.product import Product
from numpyro_crm.mixture.families.student import joint_student, student
from numpyro_crm.mixture.laws import scalars
from numpyro_crm.mixture.laws.kernels import Kernel
from numpyro_crm.mixture.laws.scalars import Floats, ScalarLaw


class Components(NamedTuple):
    """Either `atoms` with the axes (draw, atom, ...), or for the prior predictive law `bases`."""

    atoms: Atoms | None
    bases: Any = None


Conditional = tuple[Any, Any]
"""The log density of the values that the rows have, and the `ScalarLaw` of one column given those,
or `None`. Both broadcast to (draw, row, component)."""


@singledispatch
def conditional(family: Family, of: Components, rows: Rows, column: int | None) -> Conditional:
    """By default the columns are independent."""
    total: Any = np.zeros(())
    for j in np.flatnonzero(~np.isnan(rows.matrix).all(0)).tolist():
        values = rows.matrix[:, j, None]
        density = _marginal(family, of, rows, j).log_density(np.nan_to_num(values))
        total = total + np.where(np.isnan(values), 0.0, density)
    return total, None if column is None else _marginal(family, of, rows, column)


@conditional.register
def _product(family: Product, of: Components, rows: Rows, column: int | None) -> Conditional:
    total, law = np.zeros(()), None
    for (part, own), place, rules in zip(
        family.split(rows), family.places, family.rules, strict=True
    ):
        some = of if of.atoms else Components(None, of.bases[:, rules.start : rules.stop])
        density, found = conditional(
            part, some, own, place.index(column) if column in place else None
        )
        total, law = total + density, found or law
    return total, law


@conditional.register
def _joint_normal(
    family: MultivariateNormalFamily, of: Components, rows: Rows, column: int | None
) -> Conditional:
    """With the conditions first, a Cholesky factor has their law and the column's given them."""
    d, df = len(family.mean), None
    if of.atoms:
        loc, root = of.atoms["loc"], of.atoms["scale_tril"]
    else:
        precision, shape = of.bases[:, [PRECISION, SHAPE]].T[..., None, None]
        df, matrix = joint_student(shape, of.bases[:, SCALE:].reshape(-1, d, d), 1 / precision, d)
        root = np.linalg.cholesky(matrix)[:, None]
        loc = np.broadcast_to(family.mean, root.shape[:-1])
    patterns, which = np.unique(~np.isnan(rows.matrix), axis=0, return_inverse=True)
    log_det, squares, mean, scale = np.zeros((4, len(loc), rows.size, loc.shape[1]))
    for index, pattern in enumerate(patterns):
        own, seen = which.ravel() == index, np.flatnonzero(pattern).tolist()
        order = seen + ([] if column is None else [column])
        factor, whitened = _triangular(root[..., order, :])[:, None], list[Floats]()
        for i, j in enumerate(order):
            fitted = loc[:, None, :, j] + sum(factor[..., i, k] * z for k, z in enumerate(whitened))
            if j == column:
                mean[:, own], scale[:, own] = fitted, factor[..., i, i]
                break
            whitened.append((rows.matrix[own, j, None] - fitted) / factor[..., i, i])
            log_det[:, own] += np.log(factor[..., i, i])
        squares[:, own] = sum(z**2 for z in whitened)
    count = patterns.sum(1)[which.ravel(), None]
    if df is None:
        density = -(squares + count * math.log(math.tau)) / 2 - log_det
        return density, None if column is None else scalars.Normal(mean, scale)
    density = gammaln((df + count) / 2) - gammaln(df / 2) - count / 2 * np.log(math.pi * df)
    density = density - log_det - (df + count) / 2 * np.log1p(squares / df)
    law = scalars.Student(df + count, mean, scale * np.sqrt((df + squares) / (df + count)))
    return density, None if column is None else law


def _triangular(root: Floats) -> Floats:
    """The Cholesky factor of `root @ root.mT`, by Gram and Schmidt, which squares nothing."""
    root, size = root.copy(), root.shape[-2]
    factor = np.zeros((*root.shape[:-1], size))
    for i in range(size):
        unit = root[..., i, :] / np.linalg.norm(root[..., i, :], axis=-1, keepdims=True)
        factor[..., i:, i] = np.einsum("...ij,...j->...i", root[..., i:, :], unit)
        root[..., i:, :] -= factor[..., i:, i, None] * unit[..., None, :]
    return factor


@singledispatch
def _marginal(family: Family, of: Components, rows: Rows, column: int) -> ScalarLaw:
    raise TypeError(f"{type(family).__name__} has no law of one column.")


def _entry(of: Components, site: str, column: int) -> Floats:
    values = (of.atoms or {})[site]
    return values.reshape(*values.shape[:2], -1)[:, None, :, column]


def _student(of: Components, column: int, loc: Any, leverage: Any) -> ScalarLaw:
    precision, shape, rate = of.bases[:, [PRECISION, SHAPE, SCALE + column]].T[..., None, None]
    df, scale = student(shape, rate, leverage / precision)
    return scalars.Student(df, np.asarray(loc), scale)


@_marginal.register
def _normal(family: NormalFamily, of: Components, rows: Rows, column: int) -> ScalarLaw:
    if not of.atoms:
        return _student(of, column, family.mean.ravel()[column], 1.0)
    return scalars.Normal(_entry(of, "loc", column), np.sqrt(_entry(of, "variance", column)))


@_marginal.register
def _regression(family: RegressionFamily, of: Components, rows: Rows, column: int) -> ScalarLaw:
    design = np.column_stack([np.ones(rows.size), rows.covariates])
    if not of.atoms:
        leverage = (design * np.linalg.solve(family.precision, design.T).T).sum(1, keepdims=True)
        return _student(of, 0, design @ family.mean[:, None], leverage)
    return scalars.Normal(design @ of.atoms["coefficients"].mT, np.sqrt(_entry(of, "variance", 0)))


@_marginal.register
def _poisson(family: PoissonFamily, of: Components, rows: Rows, column: int) -> ScalarLaw:
    exposure = 1.0 if rows.exposure is None else rows.exposure.reshape(rows.size, -1)[:, [column]]
    if not of.atoms:
        shape, rate = of.bases[:, [SHAPE, SCALE + column]].T[..., None, None]
        return scalars.NegativeBinomial(shape, exposure / rate)
    return scalars.Poisson(_entry(of, "rate", column) * exposure)


@_marginal.register
def _category(family: CategoricalFamily, of: Components, rows: Rows, column: int) -> ScalarLaw:
    size = family.sizes[column]
    table = of.atoms[family.sites[column]] if of.atoms else np.full((1, 1, size), 1 / size)
    return scalars.Categorical(_members(table), np.log(table.reshape(-1, size)))


@_marginal.register
def _general(family: GeneralFamily, of: Components, rows: Rows, column: int) -> ScalarLaw:
    assert of.atoms
    flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in of.atoms.items()}
    return Kernel(
        _members(next(iter(of.atoms.values()))), family.replace(rule=None), flat, int(column)
    )


def _members(values: Floats) -> np.ndarray:
    draws, atoms = values.shape[:2]
    return np.arange(draws * atoms).reshape(draws, 1, atoms)
