import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import numpyro_crm as crm
from numpyro_crm.mixture.data.reading import read_like
from tests.mixture.families import dataset, prepared

VECTOR = [3, 1, 4, 1, 5]
COLUMNS = {"a": VECTOR, "b": [2.5, 7.0, 1.0, 8.0, 2.0]}
MATRIX = np.column_stack(list(COLUMNS.values()))


@pytest.mark.parametrize(
    "x, names",
    [
        (VECTOR, None),
        (tuple(VECTOR), None),
        (jax.numpy.array(VECTOR), None),
        (np.array(VECTOR, np.uint8)[:, None], None),
        (np.ma.array(VECTOR), None),
        (pd.Series(VECTOR, name="a", index=list("vwxyz")), ("a",)),
        (pd.Series(VECTOR, dtype="Int64"), None),
        (pd.DataFrame({"a": VECTOR}), ("a",)),
        (pl.Series("a", VECTOR), ("a",)),
        (pl.Series(VECTOR).cast(pl.Decimal(9, 2)), None),
        (xr.DataArray(VECTOR, name="a"), ("a",)),
        (pa.array(VECTOR), None),
        (pa.table(COLUMNS), ("a", "b")),
        (pa.record_batch(COLUMNS), ("a", "b")),
        (pl.Series(MATRIX), None),
        (pd.Index(VECTOR), None),
        (pd.DataFrame(MATRIX, columns=["a", "a"]), ("a", "a")),
        (MATRIX.tolist(), None),
        (pd.DataFrame(MATRIX), None),
        (pd.DataFrame(COLUMNS).convert_dtypes(), ("a", "b")),
        (pl.DataFrame(COLUMNS), ("a", "b")),
        (xr.DataArray(MATRIX, dims=["row", "column"], coords={"column": ["a", "b"]}), ("a", "b")),
        (xr.Dataset({name: ("row", column) for name, column in COLUMNS.items()}), ("a", "b")),
    ],
    ids=lambda value: type(value).__module__.split(".")[0],
)
def test_every_container_gives_the_same_problem(x, names):
    problem, _, data = prepared(None, x)
    found = problem.data.x
    expected = MATRIX if found.ndim == 2 else MATRIX[:, 0]
    np.testing.assert_allclose(found, (expected - expected.mean(0)) / expected.std(0), atol=1e-15)
    assert data.schema.x.names == names


def test_the_default_family_follows_the_shape():
    rng = np.random.default_rng(0)
    for shape, covariates, family in [
        (9, None, crm.NormalComponents),
        ((9, 3), None, crm.MultivariateNormalComponents),
        ((9, 40), None, crm.DiagonalNormalComponents),
        ((200, 40), None, crm.MultivariateNormalComponents),
        (9, rng.normal(size=9), crm.RegressionComponents),
    ]:
        assert type(prepared(None, rng.normal(size=shape), covariates).components) is family


def test_new_points_are_matched_to_the_columns_by_name():
    fitted = dataset(pd.DataFrame(COLUMNS))
    assert (read_like(fitted, pd.DataFrame(COLUMNS)[["b", "a"]]).rows.x == MATRIX).all()
    one_row = pd.DataFrame(COLUMNS)[["b", "a"]].iloc[0]
    assert (read_like(fitted, one_row).rows.x == MATRIX[:1]).all()
    with pytest.raises(ValueError, match="has the columns"):
        read_like(fitted, pd.DataFrame(COLUMNS).rename(columns={"a": "c"}))
    with pytest.raises(ValueError, match="must have 2 column"):
        read_like(fitted, VECTOR)


@pytest.mark.parametrize(
    "rounding, expected",
    [(pd.Series({"b": 0.5, "a": 0.01}), [0.01, 0.5]), ({"a": "auto", "b": 0.25}, [1, 0.25])],
)
def test_rounding_goes_by_name(rounding, expected):
    schema = prepared(None, pd.DataFrame(COLUMNS), rounding=rounding).data.schema
    assert schema.rounding.tolist() == expected


def test_ties_a_few_bits_apart_do_not_set_the_units():
    x = np.array([0.3] * 48 + [0.1 + 0.2] * 48 + [1, 2, 3, 4])
    assert prepared(None, x, None).data.schema.units.scale == pytest.approx(x.std())


@pytest.mark.parametrize(
    "components, x, covariates",
    [
        (crm.NormalComponents(5e4, 0.05, 2, 1e7), [52_000, 52_005], None),
        (crm.RegressionComponents(0, 1, 2, 1), [1, 2], [0, 0]),
    ],
)
def test_complete_components_take_any_small_batch(components, x, covariates):
    units = prepared(components, x, covariates, any_rows=True).data.schema.units
    other = prepared(components, VECTOR, covariates and VECTOR, any_rows=True).data.schema.units
    np.testing.assert_array_equal(np.hstack(units), np.hstack(other))


PAIR_KERNEL = crm.Components(
    dist.Exponential().expand([2]), lambda rate: dist.Exponential(rate).to_event(1)
)
GAMMA_KERNEL = crm.Components(dist.Exponential(), lambda rate: dist.Gamma(2.0, rate))


@pytest.mark.parametrize(
    "components, x, covariates, message",
    [
        (None, [1, np.nan, 2], None, "a missing value in row 1"),
        (None, [1, None, 2], None, "a missing value in row 1"),
        (None, [1, 2, np.inf], None, "an infinite value in row 2"),
        (None, [1, "2", 3], None, "numbers as text, such as '2' in row 1"),
        (None, [1j, 2], None, "row 0, which is not a real number"),
        (None, np.ma.array(VECTOR, mask=[0, 0, 1, 0, 0]), None, "a masked value in row 2"),
        (None, pd.Series([1, None, 2], dtype="Int64"), None, "missing.* in row 1"),
        (
            None,
            pd.DataFrame({"a": [1, 2], "b": [1, None]}).convert_dtypes(),
            None,
            "row 1, column 'b'",
        ),
        (None, pl.DataFrame({"a": [1, 2], "b": [1, None]}), None, "row 1, column 'b'"),
        (None, pd.Series(pd.date_range("2020", periods=3)), None, "row 0, which is not a real"),
        (None, np.ones(3, [("a", float), ("b", float)]), None, "structured array"),
        (None, [], None, "is empty"),
        (None, [[1, 2], [3]], None, "rows of different lengths"),
        (None, np.ones((2, 2, 2)), None, r"got shape \(2, 2, 2\)"),
        (None, [0.1, 0.1, 0.1], None, "Column 0 of x is constant"),
        (None, [5.0], None, r"constant over its 1 row"),
        (None, pd.DataFrame({"a": [1, 2], "b": [7, 7]}), None, "Column 'b' of x is constant"),
        (None, VECTOR, np.ones(5), "of covariates is constant"),
        (None, VECTOR, [1, 2], "covariates has 2 rows, but x has 5"),
        (None, crm.Censored([1, 3], [2, 2]), None, "a value above upper in row 1"),
        (None, crm.Censored([1, -np.inf], [2, np.inf]), None, "no finite bound in row 1"),
        (crm.NormalComponents(), MATRIX, None, "needs x to be a vector"),
        (crm.NormalComponents(), VECTOR, VECTOR, "takes no covariates"),
        (crm.RegressionComponents(), VECTOR, None, "needs covariates"),
        (crm.MultivariateNormalComponents(np.zeros(3)), MATRIX, None, "mean of .* must have shape"),
        (crm.MultivariateNormalComponents(df=0.5), MATRIX, None, "df must lie in"),
        (crm.PoissonComponents(), [1, -2], None, "a negative count in row 1"),
        (crm.PoissonComponents(), [1, 2.5], None, "a fractional count in row 1"),
        (crm.PoissonComponents(), [0, 0], None, "Every count is 0"),
        (GAMMA_KERNEL, [1, -2], None, "outside the support of Gamma in row 1"),
        (GAMMA_KERNEL, crm.Censored([1, -np.inf], [2, 0]), None, r"interval .* 1: \[-inf, 0.0\]"),
        (PAIR_KERNEL, [[1, 2], [3, -2]], None, r"of Exponential in row 1: \[3.0, -2.0\]"),
        (GAMMA_KERNEL, 1.7e9 + np.array([0, 20, 50]), None, "too large for its spread.* row 1"),
        (crm.Components({"sigma": dist.Exponential()}, dist.Normal), VECTOR, None, "site 'sigma'"),
        (GAMMA_KERNEL, MATRIX, None, "one observation has shape"),
    ],
)
def test_bad_data_are_refused_by_row_or_column(components, x, covariates, message):
    with pytest.raises(ValueError, match=message):
        crm.NGGPMixture(components, missing="error").fit(jax.random.key(0), x, covariates)


def test_a_matrix_that_is_not_positive_definite_is_refused():
    with pytest.raises(ValueError, match="positive definite"):
        crm.MultivariateNormalComponents(scale_matrix=[[1, 2], [2, 1]])
