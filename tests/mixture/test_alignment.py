"""Whatever has labels is matched by them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import numpyro_crm as crm
from numpyro_crm.mixture.data.reading import read_like
from numpyro_crm.mixture.preparation import prepare
from tests.mixture.families import dataset

FRAME = pd.DataFrame({"a": [1.0, 2, 7], "b": [10.0, 30, 20]}, list("pqr"))
ORDER = [2, 0, 1]


def with_counts(x, exposure, like=None):
    if like is None:
        return dataset(x, None, exposure, crm.PoissonComponents())
    return read_like(like, x, None, exposure, counts=crm.PoissonComponents().count_columns)


PAIRS = {
    "covariates": lambda x, other: dataset(x, other).rows.covariates[:, 0],
    "exposure": lambda x, other: with_counts(x, other).rows.exposure,
    "upper": lambda x, other: dataset(crm.Censored(x, other)).rows.bounds.upper,
}


@pytest.mark.parametrize("paired", PAIRS.values(), ids=PAIRS)
@pytest.mark.parametrize(
    "wrap", [pd.Series, pd.Series.to_xarray, lambda x: pa.Table.from_pandas(x.to_frame())]
)
@pytest.mark.parametrize("labels", [list("pqr"), [5, 9, 7]])
def test_rows_are_matched_by_label(paired, wrap, labels):
    frame = FRAME.set_axis(labels)
    assert paired(frame.a, wrap(frame.b.iloc[ORDER])).tolist() == [10, 30, 20]


@pytest.mark.parametrize("paired", PAIRS.values(), ids=PAIRS)
def test_labels_that_settle_nothing_are_refused(paired):
    for labels, cause in ([0, 1, 2], "default numbers"), (list("ppq"), "labels repeat"):
        frame = FRAME.set_axis(labels)
        with pytest.raises(ValueError, match=f"same labels.*{cause}.*by position.*by label"):
            paired(frame.a, frame.b.iloc[ORDER])
        assert paired(frame.a, frame.b.iloc[ORDER].to_numpy()).tolist() == [20, 10, 30]
    assert paired(FRAME.a, FRAME.b.set_axis(list("rxy"))).tolist() == [10, 30, 20]


@pytest.mark.parametrize("labels", [["a", "b"], [2019, 2020]])
def test_columns_are_matched_by_label(labels):
    frame = FRAME.set_axis(labels, axis=1)
    swapped, one = frame.iloc[:, ::-1], frame.iloc[0, ::-1]
    assert (read_like(dataset(frame), swapped).rows.x == frame.values).all()
    regression = dataset(FRAME.a, frame)
    assert (read_like(regression, FRAME.a, swapped).rows.covariates == frame.values).all()
    counts = with_counts(frame, swapped)
    assert (counts.rows.exposure == frame.values).all()
    for point in ([3, 4], frame.iloc[1], one, frame[:1]):
        for exposure in (one, one.to_xarray()):
            assert with_counts(point, exposure, counts).rows.exposure.tolist() == [[1, 10]]


@pytest.mark.parametrize("size", [2, 3])
def test_an_exposure_for_each_count_serves_every_row(size):
    found = with_counts(FRAME[:size], pd.Series({"b": 5, "a": 2})).rows.exposure
    assert found.tolist() == [[2, 5]] * size
    with pytest.raises(ValueError, match="names some of the counts, but not 'a'"):
        with_counts(FRAME[:1], pd.Series({"b": 5, "c": 2}))


@pytest.mark.parametrize(
    "make, covariates",
    [
        (lambda x: crm.DiagonalNormalComponents(x.mean(), rate=x.var()), False),
        (lambda x: crm.MultivariateNormalComponents(x.mean(), scale_matrix=x.cov()), False),
        (lambda x: crm.TableComponents(normal=crm.DiagonalNormalComponents(x.mean())), False),
        (lambda x: crm.PoissonComponents(rate=x.mean()), False),
        (
            lambda x: crm.TableComponents(
                counts=["b", "a"], poisson=crm.PoissonComponents(1, x.mean())
            ),
            False,
        ),
        (lambda x: crm.RegressionComponents(pd.concat([x.mean(), pd.Series({"const": 3})])), True),
    ],
)
def test_a_prior_is_matched_to_the_columns_by_name(make, covariates):
    def components(frame):
        given = (FRAME.a, FRAME) if covariates else (FRAME,)
        found = prepare(crm.NGGPMixture(make(frame)), *given).components
        return getattr(found, "parts", [found])[0]

    straight, swapped = components(FRAME), components(FRAME[["b", "a"]])
    np.testing.assert_equal(vars(straight), vars(swapped))
    if covariates:
        assert swapped.mean.tolist() == [3, 10 / 3, 20]
