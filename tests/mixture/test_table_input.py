"""Categories and missing values on their way in, and back into the user's container."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpyro import handlers

import numpyro_crm as crm
from numpyro_crm.mixture.data.reading import read_like
from numpyro_crm.mixture.data.source import rebuild
from tests.mixture.families import prepared

NAN = np.nan
CELLS = {"size": [3, None, 4, 1], "kind": ["b", "a", None, "b"]}
CODED = np.array([[3, 1], [NAN, 0], [4, NAN], [1, 1]])
FILLED = {"size": [3, 2.5, 4, 1], "kind": ["b", "a", "a", "b"]}
ROWS, FILLED_ROWS = ([list(row) for row in zip(*x.values(), strict=True)] for x in (CELLS, FILLED))


def read(x, components=None, covariates=None, missing="marginalize"):
    return prepared(components, x, covariates, missing=missing)


def fill(data, values):
    matrix = data.rows.matrix
    return data.source.filled(data.schema.x, np.isnan(matrix), np.reshape(values, matrix.shape))


def levels_of(data):
    return tuple(column.levels for column in data.schema.x)


def in_pandas(cells, **dtypes):
    return pd.DataFrame(cells, list("wxyz")).astype(dtypes)


def in_polars(cells, kind):
    return pl.DataFrame(cells, strict=False).cast({"kind": kind})


def assert_same(found, expected):
    assert type(found) is type(expected)
    if isinstance(
        found,
        pd.DataFrame | pd.Series | pl.DataFrame | pl.Series | pa.Table | xr.Dataset | xr.DataArray,
    ):
        assert found.equals(expected), found
        assert str(getattr(found, "schema", None)) == str(getattr(expected, "schema", None))
    else:
        np.testing.assert_array_equal(np.array(found, object), np.array(expected, object))
        assert not np.ma.is_masked(found)


@pytest.mark.parametrize(
    "wrap, categorical",
    [
        (lambda x: in_pandas(x, kind="category"), None),
        (lambda x: in_pandas(x, kind="category").convert_dtypes(), None),
        (lambda x: in_pandas(x, size="float32", kind="string"), "kind"),
        (lambda x: in_polars(x, pl.Categorical), None),
        (lambda x: in_polars(x, pl.Enum(["a", "b"])), None),
        (lambda x: in_polars(x, pl.String), ["kind"]),
        (lambda x: pa.table(x), "kind"),
        (lambda x: in_pandas(x).to_xarray(), ["kind"]),
        (lambda x: ROWS if x is CELLS else FILLED_ROWS, -1),
        (lambda x: np.array(ROWS if x is CELLS else FILLED_ROWS, object), [1]),
    ],
)
def test_a_table_goes_in_as_codes_and_comes_back_in_its_own_form(wrap, categorical):
    x = wrap(CELLS)
    _, components, data = read(x, categorical and crm.TableComponents(categorical))
    assert components.name == "TableComponents" and levels_of(data) == (None, ("a", "b"))
    np.testing.assert_array_equal(data.rows.x, CODED)
    assert_same(fill(data, np.nan_to_num(CODED) + np.isnan(CODED) * [2.5, 0]), wrap(FILLED))
    np.testing.assert_array_equal(read_like(data, x, allow_missing=True).rows.x, CODED)
    rebuilt = rebuild(data.schema.x, CODED, data.source.kind, *data.source[1:3])
    np.testing.assert_array_equal(read_like(data, rebuilt, allow_missing=True).rows.x, CODED)
    assert isinstance(x, xr.Dataset | list) or type(rebuilt) is type(x)


@pytest.mark.parametrize(
    "x, expected",
    [
        ([3, None, 1], [3, 2.5, 1]),
        (np.array([3, NAN, 1], np.float32), np.array([3, 2.5, 1])),
        (np.ma.array([[3], [9], [1]], mask=[0, 1, 0]), np.ma.array([[3], [2.5], [1]])),
        (pd.Series([3, pd.NA, 1], dtype="Int64"), pd.Series([3, 2.5, 1], dtype="Float64")),
        (pl.Series([3, None, 1]), pl.Series([3, 2.5, 1], dtype=float)),
        (pa.table([[3, None, 1]], ["a"]), pa.table([[3, 2.5, 1]], ["a"])),
        ([3, np.ma.masked, 1], [3, 2.5, 1]),
        (xr.DataArray([3, NAN, 1]), xr.DataArray([3, 2.5, 1])),
    ],
)
def test_every_kind_of_missing_value_is_read_and_filled(x, expected):
    data = read(x).data
    np.testing.assert_array_equal(data.rows.x, [3, NAN, 1])
    assert_same(fill(data, np.array([0, 2.5, 0])), expected)
    with pytest.raises(ValueError, match=r'in row 1.*missing="marginalize"'):
        read(x, missing="error")


@pytest.mark.parametrize(
    "x",
    [
        pd.Series([1, None, 0], dtype="category"),
        pd.Series([True, None, False], dtype="boolean"),
        pl.Series([True, None, False]),
        np.ma.array([True, True, False], mask=[0, 1, 0]),
    ],
)
def test_a_category_that_is_fitted_as_a_measurement_is_filled_with_floats(x):
    data = read(x, crm.TableComponents(measurements=0)).data
    assert list(fill(data, np.array([0, 0.03, 0]))) == [1, 0.03, 0]


def test_dates_can_be_levels():
    x = pd.Series(pd.to_datetime(["2020-01-02", None, "2020-01-01"]), dtype="category")
    data = read(x, crm.CategoricalComponents()).data
    np.testing.assert_array_equal(data.rows.x, [1, NAN, 0])
    assert fill(data, np.zeros(3))[1] == x[2]


def test_probabilities_for_other_levels_are_refused():
    model = crm.NGGPMixture(crm.CategoricalComponents(1.0), n=2, alpha=1, sigma=0.4)
    given = handlers.substitute(handlers.seed(model, 0), {"probs_0": np.full((2, 3), 1 / 3)})
    with pytest.raises(ValueError, match=r"'probs_0' .* 2 level.*Declare"):
        jax.eval_shape(lambda: given(["b", "c"]))


def test_levels_keep_their_order_and_their_type():
    x = pd.DataFrame(
        {
            "grade": pd.Categorical(["low", "high", None], ["low", "mid", "high"]),
            "band": pd.cut([1, NAN, 7], [0, 5, 10]),
            "flag": pd.array([True, None, False]),
            "code": [10, 2, NAN],
        }
    )
    data = read(x, crm.CategoricalComponents()).data
    assert levels_of(data) == (
        ("low", "mid", "high"),
        ("(0, 5]", "(5, 10]"),
        (False, True),
        (2, 10),
    )
    filled = fill(data, np.ones((3, 4)))
    assert filled.dtypes.equals(x.dtypes) and filled.iloc[2].tolist()[::3] == ["mid", 10]
    assert filled.iloc[1].tolist()[1:3] == [pd.Interval(5, 10), True]


def test_new_points_are_matched_by_name_and_a_new_level_is_named():
    data = read(in_pandas(CELLS, kind="category")).data
    lone = read_like(read([1, 2]).data, NAN, allow_missing=True)
    assert fill(lone, np.array([1.5])) == [1.5]
    one = read_like(data, pd.Series({"kind": None, "size": 7}), allow_missing=True)
    assert fill(one, np.array([[0, 1]])).to_dict() == {"kind": "b", "size": 7}
    np.testing.assert_array_equal(read_like(data, [5, "b"]).rows.x, [[5, 1]])
    with pytest.raises(ValueError, match=r"did not have in row 1, column 'kind': 'c'.*'a', 'b'"):
        read_like(data, pl.DataFrame({"kind": ["a", "c"], "size": [1, 2]}))


@pytest.mark.parametrize(
    "column", [np.arange(12) % 2, np.arange(12) < 5, pd.Categorical(np.arange(12) % 3)]
)
def test_a_flag_is_a_category_unless_it_is_named_a_measurement(column):
    x = pd.DataFrame({"a": np.arange(12.0) ** 2, "b": column})
    assert read(x).data.schema.x.categories == [1]
    named = read(x, crm.TableComponents(measurements="b"))
    assert type(named.components) is crm.MultivariateNormalComponents


@pytest.mark.parametrize(
    "x, components, covariates, message",
    [
        (in_pandas(CELLS), crm.DiagonalNormalComponents(), None, "'kind'.*Text needs the default"),
        (in_pandas(CELLS), crm.TableComponents(measurements="kind"), None, "not a real number"),
        (in_pandas(CELLS), crm.TableComponents("sort"), None, "names the column 'sort'"),
        (ROWS, crm.TableComponents("kind"), None, "have no names"),
        (ROWS, crm.TableComponents(2), None, "categorical must be below 2"),
        (np.arange(30), crm.CategoricalComponents(), None, "30 levels in 30 rows.*identifier"),
        ([[1, NAN], [2, NAN]], None, None, "Column 1 of x has no value"),
        ([[1, None], [2, None]], crm.TableComponents(1), None, "Column 1 of x has no value"),
        ([[1, "a"], [1, "b"]], crm.TableComponents(1), None, "Column '?0'? of x is constant"),
        ([1, 2, 3], None, [1, NAN, 2], "covariates has a missing value in row 1"),
        (ROWS, crm.TableComponents(1), [1, 2, 3, 4], "takes no covariates"),
        (crm.Censored([1, NAN], [2, 3]), None, None, "lower has a missing value"),
        ([1, np.inf, NAN], None, None, "an infinite value"),
    ],
)
def test_bad_tables_are_refused_with_the_cause(x, components, covariates, message):
    with pytest.raises(ValueError, match=message):
        read(x, components, covariates)


def test_a_response_of_two_values_stays_a_response():
    found = read(np.arange(12) % 2, covariates=np.arange(12))
    assert type(found.components) is crm.RegressionComponents


def test_the_penguins_are_those_of_r():
    table = crm.datasets.penguins()
    assert table.species.value_counts().to_dict() == {"Adelie": 152, "Gentoo": 124, "Chinstrap": 68}
    assert table.isna().sum().sum() == 19 and round(table.body_mass_g.mean(), 3) == 4201.754
    assert read(table).data.schema.x.categories == [0, 1, 6]
