"""Each column keeps its own type on the way in, and labels survive the way out."""

import datetime
import json

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from dateutil import tz
from matplotlib.text import Text
from numpyro import handlers

import numpyro_crm as crm
from numpyro_crm.mixture.data.labels import describe_labels, restore_labels
from numpyro_crm.mixture.data.reading import read_like
from numpyro_crm.mixture.preparation import prepare_to_simulate
from tests.checks import assert_close
from tests.mixture.families import dataset, prepared
from tests.mixture.test_table_input import fill, levels_of, read

KEY, SLOW = jax.random.key(0), pytest.mark.slow
NOISE = np.random.default_rng(0).normal(size=(300, 2))
SHORT = {"num_warmup": 100, "num_samples": 50, "num_chains": 2, "progress_bar": False}
DAYS = [datetime.date(2020, 1, day) for day in range(1, 13)]
pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree")


def fit(x, covariates=None, components=None):
    model = crm.NGGPMixture(components, n=None, missing="marginalize")
    return model.fit(KEY, x, covariates, **SHORT)


def saved_and_opened(fitted, folder):
    fitted.to_arviz(pointwise=False).to_netcdf(str(folder / "fit.nc"))
    return crm.MixtureFit.from_arviz(fitted.model, folder / "fit.nc")


@pytest.mark.parametrize("wrap", [pd.DataFrame, pa.Table.from_pandas])
@pytest.mark.parametrize(
    "cells, other, levels",
    [
        ([1, 2, None, 3], pd.Categorical([3, 1, 2, 2] * 20), (1, 2, 3)),
        ([True, False, None, True], [True, False] * 40, (False, True)),
    ],
)
def test_a_missing_level_stays_missing_beside_any_column(cells, other, levels, wrap):
    x = wrap(pd.DataFrame({"a": pd.Categorical(cells * 20), "b": other}))
    data = read(x, crm.CategoricalComponents()).data
    assert np.isnan(data.rows.x).sum(0).tolist() == [20, 0] and levels_of(data)[0] == levels
    filled = read_like(data, fill(data, np.ones((80, 2)))).rows.x
    np.testing.assert_array_equal(filled, np.nan_to_num(data.rows.x, nan=1))


@pytest.mark.parametrize(
    "x",
    [
        pd.Series(pd.Categorical(["b", "a"], ["c", "b", "a"])),
        pl.Series(["b", "a"], dtype=pl.Enum(["c", "b", "a"])),
        pa.DictionaryArray.from_arrays([1, 2], ["c", "b", "a"]),
    ],
)
def test_declared_levels_keep_their_order_though_no_row_has_them(x):
    data = read(x).data
    assert levels_of(data) == (("c", "b", "a"),) and data.rows.x.tolist() == [1, 2]


def test_a_category_among_the_covariates_becomes_indicators(tmp_path):
    group = pd.Series(pd.Categorical([1, 2, 3] * 100, [1, 2, 3, 4]), name="group")
    y = np.tile([0, 5, 1], 100) + 0.5 * NOISE[:, 0]
    fitted = fit(y, group)
    expected = -0.5 * np.log(2 * np.pi * 0.25) - (NOISE[:, 0] ** 2).mean() / 2
    assert_close(fitted.log_predictive(y, group).mean(), expected, 0.03)
    names = fitted.to_arviz(pointwise=False)["atoms"]["coefficient"].values.tolist()
    assert names == ["intercept", "group[2]", "group[3]", "group[4]"]
    opened = saved_and_opened(fitted, tmp_path)
    assert_close(opened.log_predictive(y[:3], [1, 2, 3]), fitted.log_predictive(y, group)[:3], 1e-6)
    with pytest.raises(ValueError, match="a level that the data did not have in row 0"):
        opened.log_predictive([0.0], [1.5])
    across = opened.plot()[0].collections[0].get_offsets()[:, 0]
    assert (across.round() == group.cat.codes.to_numpy()).all()
    plt.close("all")


@pytest.mark.parametrize(
    "x",
    [
        pd.DataFrame({"a": NOISE[:12, 0], "when": pd.to_datetime(DAYS)}),
        pd.DataFrame({"a": NOISE[:12, 0], "when": pd.to_timedelta(range(12), "h")}),
        pd.DataFrame({"when": pd.period_range("2020", periods=12, freq="M")}),
        pl.DataFrame({"when": DAYS}),
        pl.DataFrame({"a": NOISE[:12, 0], "when": DAYS}),
        pl.DataFrame({"a": NOISE[:12, 0], "when": [datetime.time(hour) for hour in range(12)]}),
        pa.table({"a": NOISE[:12, 0], "when": DAYS}),
    ],
)
def test_dates_are_refused_with_the_way_to_a_number(x):
    with pytest.raises(ValueError, match=r"Column 'when'.*Timedelta"):
        read(x)


@pytest.mark.parametrize(
    "x",
    [
        pd.Series([245, None, 255], dtype="UInt8"),
        pl.Series([245, None, 255], dtype=pl.UInt8),
        pa.array([245, None, 255], pa.uint8()),
        np.ma.array([245, 0, 255], np.uint8, mask=[0, 1, 0]),
    ],
)
def test_a_count_that_its_type_cannot_hold_widens_it(x):
    data = read(x, crm.PoissonComponents()).data
    for count in (250, 270):
        assert np.asarray(fill(data, np.full(3, count))).tolist() == [245, count, 255]
    assert np.asarray(fill(data, np.full(3, 250))).dtype == np.uint8


def test_variables_that_are_broadcast_are_named():
    x = xr.Dataset(
        {"rain": (("site", "day"), [[1.0, 2, 4], [3, np.nan, 7]]), "height": ("site", [5.0, 9])}
    )
    with pytest.raises(ValueError, match=r"'rain' has .*'height' has .*xarray.broadcast"):
        read(x)
    data = read(xr.broadcast(x)[0]).data
    assert fill(data, np.full((6, 2), [6.0, 0])).rain.values.tolist() == [[1, 2, 4], [3, 6, 7]]


@pytest.mark.parametrize("wrap", [pd.DataFrame, pl.DataFrame, pa.table, lambda x: x["a"]])
def test_the_word_that_made_numbers_text_is_named(wrap):
    cells = [*map(str, range(17)), "?", "4.5"]
    with pytest.raises(ValueError, match=r"such as '\?' in row 17.*to_numeric"):
        read(wrap({"a": cells}))


LABELS = [
    pd.date_range("2020-03-28", periods=12, tz="Europe/Paris", name="when"),
    pd.date_range("2020", periods=12, tz="dateutil/Asia/Tokyo"),
    pd.period_range("2020", periods=12, freq="Q"),
    pd.MultiIndex.from_product([list("abc"), pd.to_datetime(DAYS[:4])], names=["site", 0]),
    pd.Index(np.arange("1500-01-01", "1500-01-13", dtype="M8[D]").astype("M8[s]")),
    pd.Index([datetime.date(1500, 1, day) for day in range(1, 13)]),
    pd.to_timedelta(range(12), "h"),
    pd.CategoricalIndex(pd.cut(range(12), 3), name="band"),
    pd.Index([*"abcdefghijk", None], name="id"),
    pd.Index([(1, "a"), 2.0, True] * 4, tupleize_cols=False),
    pd.RangeIndex(24, 0, -2),
]


@pytest.mark.parametrize("labels", LABELS, ids=lambda labels: str(labels.dtype))
def test_labels_survive_json(labels):
    restored = restore_labels(json.loads(json.dumps(describe_labels(labels))))
    pd.testing.assert_index_equal(restored, labels)


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020", periods=3, tz=datetime.timezone(datetime.timedelta(hours=-7), "PDT")),
        pd.date_range("2020", periods=3, tz=tz.tzoffset(None, 3600)),
        pd.date_range("2020", periods=3, tz=tz.tzlocal()),
        pd.bdate_range("2020", periods=3, freq="C", holidays=["2020-01-02"]),
        pd.Index(["b", "a"], pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
    ],
)
def test_labels_whose_type_has_no_name_keep_their_values(labels):
    assert restore_labels(json.loads(json.dumps(describe_labels(labels)))).tolist() == list(labels)


def test_the_plain_model_simulates_at_each_level_of_a_covariate():
    model = handlers.seed(crm.NGGPMixture(n=2, alpha=1, sigma=0), 0)

    def coefficients(covariates):
        return handlers.trace(model).get_trace(None, covariates)["coefficients"]["value"]

    assert jax.eval_shape(lambda: coefficients(pd.Categorical(range(12)))).shape == (2, 12)
    with pytest.raises(ValueError, match="declares no levels"):
        jax.eval_shape(lambda: coefficients(pl.Series(["b", "c"], dtype=pl.Categorical)))


@pytest.mark.parametrize("labels", LABELS[:5:2] + LABELS[3:4], ids=lambda x: str(x.dtype))
@pytest.mark.parametrize("missing", [False, pytest.param(True, marks=SLOW)])
def test_a_saved_fit_hands_back_the_same_labels(labels, missing, tmp_path):
    x = pd.DataFrame(NOISE[:12], labels, [1, 0])
    x.iloc[3, 0] = np.nan if missing else 0.0
    fitted = fit(x)
    pd.testing.assert_frame_equal(saved_and_opened(fitted, tmp_path).impute(), fitted.impute())


@pytest.mark.parametrize(
    "x",
    [
        xr.DataArray(NOISE[:12], dims=["row", "columns"], coords={"columns": ["a", "b"]}),
        pd.Series(NOISE[:3, 0], ["columns", "dims", "data_vars"]),
        pd.DataFrame(NOISE[:12], columns=["data_vars", "dims"]),
    ],
)
def test_a_label_is_not_taken_for_an_attribute(x, tmp_path):
    filled = saved_and_opened(fit(x), tmp_path).impute()
    np.testing.assert_array_equal(filled, x)


@SLOW
def test_pictures_show_dollar_signs_as_typed():
    band = pd.Categorical(np.where(NOISE[:40, 1] > 0, "$25k to $50k", "$0"))
    x = pd.DataFrame({"cost_$_per_unit_$": NOISE[:40, 0], "income": band})
    whole = fit(x)
    pictures = [whole.plot()[0], fit(x.iloc[:, 0]).plot()[0], fit(x.iloc[:, 1]).plot()[0]]
    for ax in (*pictures, crm.diagnostics.plot_goodness_of_fit(whole)):
        ax.figure.canvas.draw()
        shown = [text for text in ax.figure.findobj(Text) if "$" in text.get_text()]
        assert shown and not any(text.get_parse_math() for text in shown)
    plt.close("all")


def test_what_lies_under_a_mask_is_never_read():
    rows = [np.ma.array([1.0, 999], mask=[0, 1]), np.ma.array([2.0, 5]), np.ma.array([4.0, 3])]
    assert np.isnan(prepared(None, rows, missing="marginalize").data.rows.x[0, 1])
    for call in (crm.spectrum, crm.GammaProcess, crm.DiagonalNormalComponents):
        with pytest.raises(ValueError, match="has masked values"):
            call(rows[0])


@pytest.mark.parametrize(
    "index",
    [[7, 3, 5], pd.Index(list("cab"), name="id"), pd.MultiIndex.from_arrays([[2, 1, 1]] * 2)],
)
@pytest.mark.parametrize("wrap", [pa.Table.from_pandas, pa.RecordBatch.from_pandas])
def test_a_stored_index_labels_the_rows(index, wrap):
    frame = pd.DataFrame({"a": pd.array([1, None, 4], "Int64"), "b": [2.0, 3, 9]}, index)
    x = wrap(frame)
    x = x.select([*x.column_names[2:], "a", "b"])
    data = dataset(x, wrap(frame[["b"]]), allow_missing=True)
    assert data.schema.x.names == ("a", "b") and data.schema.covariates.names == ("b",)
    assert data.source.row_labels.equals(frame.index)
    filled = fill(data, np.full((3, 2), 2.5)).to_pandas()
    assert filled.a.tolist() == [1, 2.5, 4] and filled.index.equals(frame.index)
    with pytest.raises(ValueError, match="pandas stored as the labels of its rows"):
        dataset(x.drop_columns(["a", "b"]))


def test_a_stored_index_is_known_in_polars_too():
    x = pl.from_arrow(pa.Table.from_pandas(pd.DataFrame({"a": [1, None, 4]}, [7, 3, 5])))
    data = read(x[:, ::-1]).data
    assert data.schema.x.names == ("a",) and data.source.row_labels.tolist() == [7, 3, 5]
    assert fill(data, np.full(3, 2.5)).rows() == [(7, 1), (3, 2.5), (5, 4)]


GRADES = pd.Categorical(["high", None, "low"] * 4, ["low", "mid", "high"], ordered=True)
GRADED = pd.DataFrame({"grade": GRADES}, np.arange(12) * 5 % 12)


@pytest.mark.parametrize(
    "wrap",
    [
        pd.DataFrame,
        pa.Table.from_pandas,
        lambda x: pa.concat_tables(map(pa.Table.from_pandas, (x[:5], x[5:]))),
        lambda x: pa.Table.from_pandas(x).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_an_ordered_category_keeps_its_order_and_its_unused_level(wrap, tmp_path):
    x = wrap(GRADED)
    fitted = fit(x)
    for each in (fitted, saved_and_opened(fitted, tmp_path)):
        filled = each.impute()
        assert each.levels == {"grade": ("low", "mid", "high")} and type(filled) is type(x)
        frame = filled.to_pandas() if isinstance(filled, pa.Table) else filled
        grade = pa.chunked_array(pa.Table.from_pandas(frame)["grade"]).combine_chunks()
        assert grade.type.ordered and grade.dictionary.to_pylist() == ["low", "mid", "high"]
        assert grade.to_pylist()[::3] == ["high"] * 4 and not grade.null_count
        assert frame.index.tolist() == GRADED.index.tolist()


WORDS = ["bb", None, "a"]
INSIDE = pa.DictionaryArray.from_arrays([1, 2, 0], ["a", "bb", None])


@pytest.mark.parametrize(
    "x",
    [
        np.array(WORDS, np.dtypes.StringDType(na_object=None)),
        np.array(["bb", np.nan, "a"], np.dtypes.StringDType(na_object=np.nan)),
        np.ma.array(["bb", "?", "a"], mask=[0, 1, 0], hard_mask=True),
        pa.array(WORDS, pa.string_view()),
        INSIDE,
        pa.DictionaryArray.from_arrays([1, None, 0], pa.array(["a", "bb"], pa.string_view())),
        pd.Series(pd.arrays.ArrowExtensionArray(INSIDE)),
        pd.Series(pd.arrays.SparseArray(WORDS)),
    ],
)
def test_a_missing_word_is_read_and_filled(x):
    data = read(x, crm.CategoricalComponents()).data
    np.testing.assert_array_equal(data.rows.x, [1, np.nan, 0])
    filled = fill(data, np.ones(3))
    assert type(filled) is type(x) and levels_of(data) == (("a", "bb"),)
    assert (filled.to_pylist() if isinstance(x, pa.Array) else filled.tolist()) == ["bb", "bb", "a"]


def test_a_level_is_not_cut_to_the_width_of_new_points():
    data = read(["bb", "a"], crm.CategoricalComponents()).data
    points = read_like(data, np.ma.array(["a", "?"], mask=[0, 1]), allow_missing=True)
    assert fill(points, np.ones(2)).tolist() == ["a", "bb"]


@pytest.mark.parametrize(
    "x",
    [
        np.ma.array([3, 9, 1], mask=[0, 1, 0], hard_mask=True),
        pl.Series([3, None, 1], dtype=pl.Int128),
        pl.Series([[3], [None], [1]], dtype=pl.Array(pl.Int64, 1)),
        pd.Series(pd.arrays.SparseArray([3, np.nan, 1])),
        pd.Series(pd.arrays.SparseArray([3, np.nan, 1], fill_value=1.0)),
        pd.Series([3, None, 1], dtype="int8[pyarrow]"),
        pa.DictionaryArray.from_arrays([0, 1, 2], [3, None, 1]),
    ],
)
@pytest.mark.parametrize("value", [2.0, 2.5])
def test_a_missing_number_is_read_and_filled(x, value):
    data = read(x, crm.TableComponents(measurements=0)).data
    np.testing.assert_array_equal(data.rows.x, [3, np.nan, 1])
    filled = fill(data, np.full(3, value))
    assert isinstance(filled, pa.Array if isinstance(x, pa.Array) else type(x))
    assert read_like(data, filled).rows.x.tolist() == [3, value, 1]


@pytest.mark.parametrize(
    "x",
    [
        pl.DataFrame({"v": [[1, 2], [3, 4]]}, {"v": pl.Array(pl.Int64, 2)}),
        pl.DataFrame({"v": [[1, 2], [3]]}),
        pa.table({"v": [{"a": 1}, {"a": 2}]}),
        pd.DataFrame({"v": pd.array([[1], [2]], pd.ArrowDtype(pa.list_(pa.int8())))}),
    ],
)
def test_a_nested_column_is_refused_by_name(x):
    with pytest.raises(ValueError, match=r"Column 'v' .* row 0, which is not a real number"):
        read(x)


def test_a_dataset_can_be_the_exposure():
    counts = pd.DataFrame({"a": [1, 2, 3], "b": [4, 5, 6]})
    exposure = xr.Dataset({"b": ("row", [7, 8, 9]), "a": ("row", [1, 2, 3])})
    found = dataset(counts, None, exposure, crm.PoissonComponents()).rows.exposure
    assert found.tolist() == [[1, 7], [2, 8], [3, 9]]
    model = crm.NGGPMixture(crm.PoissonComponents())
    assert prepare_to_simulate(model, None, None, exposure).data.rows.x.shape == (3, 2)


@pytest.mark.parametrize(
    "x, exposure, rates",
    [
        (np.random.default_rng(0).poisson([2.5e9] * 10 + [5e9] * 30), None, [5e9, 2.5e9]),
        ([2, 3, 4] * 13 + [2**24 + 1], [1] * 39 + [2**24 / 3], [3]),
    ],
)
def test_counts_that_float32_would_round_are_fitted(x, exposure, rates):
    model = crm.NGGPMixture(crm.PoissonComponents(), n=None)
    found = model.fit(KEY, x, exposure=exposure, **SHORT).clusters()["x"]
    assert_close(found / rates, 1, 1e-4 if exposure is None else 0.05)
