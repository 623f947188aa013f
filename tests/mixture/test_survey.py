"""The check of a table, on files as people save them. Each remedy is run as it is printed."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import numpyro_crm as crm
from tests.mixture.families import prepared

RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "height": RNG.normal(170, 9, 40).round(1),
        "income": RNG.integers(1000, 9000, 40),
        "site": RNG.choice(["north", "south", "café"], 40),
        "smokes": RNG.integers(0, 2, 40),
    }
)


def through_a_file(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv(**{"index": False} | options)))


def rows_of(x):
    return prepared(None, x).data.rows.x


def mended(x):
    with pytest.raises(ValueError) as refusal:
        rows_of(x)
    scope = {"x": x.copy(), "pd": pd}
    for remedy in re.findall("`(.*?)`", str(refusal.value)):
        exec(remedy, scope)
    return scope["x"]


def with_totals(x):
    return pd.concat([x, x[["height", "income"]].sum().to_frame().T], ignore_index=True)


FAULTS = {
    "row numbers": lambda x: x.assign(id=np.arange(40) * 3 + 100),
    "an empty column": lambda x: x.assign(note=np.nan),
    "a constant column": lambda x: x.assign(wave=2),
    "a currency": lambda x: x.assign(income=x.income.map("${:,}".format)),
    "spaces": lambda x: x.assign(income=x.income.map(lambda v: f"{v // 1000} {v % 1000:03}")),
    "percentages": lambda x: x.assign(height=x.height.map("{}%".format)),
    "case": lambda x: x.assign(site=x.site.mask(x.index < 9, x.site.str.title())),
    "totals": with_totals,
}


@pytest.mark.parametrize("spoil", FAULTS.values(), ids=FAULTS)
def test_a_remedy_gives_the_clean_table(spoil):
    np.testing.assert_array_equal(rows_of(mended(through_a_file(spoil(CLEAN)))), rows_of(CLEAN))


def test_one_error_lists_every_fault():
    x = CLEAN
    for name in ("row numbers", "an empty column", "a currency", "case"):
        x = FAULTS[name](x)
    with pytest.raises(ValueError, match="4 faults"):
        rows_of(x := through_a_file(x))
    np.testing.assert_array_equal(rows_of(mended(x)), rows_of(CLEAN))


def test_codes_become_a_category():
    x = through_a_file(CLEAN.assign(family=[*map(str, range(19)), "7A"] * 2))
    assert prepared(None, mended(x)).data.schema.x.categories == [2, 3, 4]


def test_dates_become_days():
    days = RNG.integers(0, 900, 40) // 7 * 7
    x = through_a_file(CLEAN.assign(seen=pd.Timestamp("2000") + pd.to_timedelta(days, "D")))
    assert (mended(x).seen == days).all()


@pytest.mark.parametrize(
    "text, remedy",
    [
        (CLEAN.to_csv(sep=";", index=False), "sep=';'"),
        (CLEAN.to_csv(sep="\t", index=False), r"sep='\\t'"),
        (CLEAN.to_csv(decimal=",", index=False), 'decimal=","'),
        ("Survey,,,\n" + CLEAN.to_csv(index=False), "skiprows=1"),
        (CLEAN.to_csv(index=False).replace("\n", "\ncm,GBP,,\n", 1), r"skiprows=\[1\]"),
        (CLEAN.to_csv(index=False) + "<150,2000,north,0\n", "Censored"),
        (CLEAN[::2].to_csv(), "'Unnamed: 0' of x seems to number the rows"),
    ],
    ids=range(7),
)
def test_a_misread_file_is_named(text, remedy):
    with pytest.raises(ValueError, match=remedy):
        rows_of(pd.read_csv(io.StringIO(text)))


def test_spaces_and_unicode_forms_make_no_other_level():
    typed = CLEAN.site.mask(CLEAN.index < 20, " " + CLEAN.site.str.normalize("NFD") + "\u00a0")
    np.testing.assert_array_equal(rows_of(CLEAN.assign(site=typed)), rows_of(CLEAN))


def test_text_and_flags_are_categories_and_a_year_can_be_kept():
    assert prepared(None, through_a_file(CLEAN)).data.schema.x.categories == [2, 3]
    x = CLEAN.assign(year=np.arange(1980, 2020))
    with pytest.raises(ValueError, match=r"measurements=\['year'\]"):
        rows_of(x)
    kept = prepared(crm.TableComponents(measurements=["year"]), x)
    assert kept.data.schema.x.measurements == [0, 1, 4]
