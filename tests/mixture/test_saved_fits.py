"""A saved fit that has lost any part is refused, by the name of that part."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import numpyro_crm as crm
from tests.checks import assert_close
from tests.reference.make_release import FITS

REFERENCE = Path(__file__).parents[1] / "reference"
NEEDED = ("posterior", "atoms", "sample_stats", "observed_data", "constant_data")
COUNTS = crm.NGGPMixture(crm.PoissonComponents(), n=None, missing="marginalize")
pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree")


def groups_of(path):
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return {name: tree[name].to_dataset().load() for name in tree.children}


def opened(model, groups):
    return crm.MixtureFit.from_arviz(model, xr.DataTree.from_dict(groups))


@pytest.fixture(scope="module")
def fit():
    x, length = [1, 5, np.nan, 9, 30, 2], {"num_warmup": 20, "num_samples": 10}
    return COUNTS.fit(jax.random.key(0), x, exposure=np.arange(1, 7), progress_bar=False, **length)


@pytest.fixture(scope="module")
def groups(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    fit.to_arviz().to_netcdf(str(path))
    return groups_of(path)


def assert_each_loss_is_named(model, groups, harmless=()):
    for group in set(NEEDED) & set(groups):
        for name in set(groups[group].data_vars) - {"density", "num_clusters", *harmless}:
            with pytest.raises(ValueError, match=f"'{name}'"):
                opened(model, groups | {group: groups[group].drop_vars(name)})


def test_each_lost_array_or_group_is_named(groups):
    assert {"exposure", "whole_x"} <= set(groups["constant_data"])
    assert_each_loss_is_named(COUNTS, groups)
    for group in NEEDED:
        with pytest.raises(ValueError, match=f"not hold a whole fit.*group '{group}'"):
            opened(COUNTS, {name: x for name, x in groups.items() if name != group})


@pytest.mark.parametrize(
    "name, stem",
    [
        ("regression", "0_1_0/regression_arviz1"),
        ("censored", "0_2_0/censored_arviz0"),
        ("kernel", "0_2_0/kernel_arviz1"),
        ("counts", "0_3_0/counts_arviz0"),
        ("remainder", "0_3_0/remainder_arviz1"),
    ],
)
def test_a_loss_from_an_older_format_is_named(name, stem):
    groups = groups_of(REFERENCE / f"release_{stem}.nc")
    statistics = set(groups["sample_stats"].data_vars) - {"truncation_log_weight"}
    assert_each_loss_is_named(FITS[name][0], groups, {"log_weights_sizes", *statistics})


@pytest.mark.parametrize("cut", [{"draw": slice(0, None, 2)}, {"chain": [0, 2]}])
def test_groups_must_be_thinned_alike(fit, groups, cut):
    thinned = {name: x.isel(cut, missing_dims="ignore") for name, x in groups.items()}
    expected = fit.density([4], exposure=2)[cut.get("chain", slice(None)), cut.get("draw", ...)]
    assert_close(opened(COUNTS, thinned).density([4], exposure=2), expected, 1e-6)
    for group in NEEDED[:3]:
        with pytest.raises(ValueError, match=f"missing from {group}"):
            opened(COUNTS, groups | {group: thinned[group]})


@pytest.mark.parametrize(
    "cut, message",
    [
        ({"observation": slice(3)}, r"'x' in observed_data has shape \(3,\), but had \(5,\)"),
        ({"component": slice(1)}, "in atoms has shape"),
        ({"chain": 0}, "no chain axis"),
    ],
)
def test_a_cut_along_another_axis_is_refused(groups, cut, message):
    with pytest.raises(ValueError, match=message):
        opened(COUNTS, {name: x.isel(cut, missing_dims="ignore") for name, x in groups.items()})


def test_rows_with_no_value_come_back(fit, groups):
    restored = opened(COUNTS, groups)
    np.testing.assert_array_equal(restored.data, fit.data, strict=True)
    assert_close(restored.impute(), fit.impute(), 1e-9)


def test_the_labels_of_format_3_are_migrated():
    groups = groups_of(REFERENCE / "release_0_3_0/counts_arviz0.nc")
    (model, x, _), header = FITS["counts"], json.loads(groups["posterior"].numpyro_crm_fit)
    restored = opened(model, groups).impute()
    assert isinstance(header["labels"], list) and restored.index.equals(x.index)
    assert restored.columns.equals(x.columns)
