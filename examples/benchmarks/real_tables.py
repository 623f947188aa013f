"""The defaults on real tables with a tenth of their cells hidden, beside a random forest.

`python real_tables.py SEED [COUNT]` draws 30 tables from `table_draws.py`. An error is the root
mean square over the hidden measurements, each in its column's standard deviations. The time is that
of the fit, `print` and `impute`. It needs `pip install ".[benchmarks]"`.
"""

from one_core import timed  # isort: skip

import sys
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from table_draws import Table, draw_tables

import numpyro_crm as crm


def fit_print_impute(frame: pd.DataFrame, key: int) -> tuple[crm.MixtureFit, pd.DataFrame]:
    fit = crm.NGGPMixture().fit(jax.random.key(key), frame, progress_bar=False)
    str(fit)
    return fit, fit.impute()


def by_forest(frame: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Each measurement from all the other columns. The trees take missing values as they are."""
    filled = frame.copy()
    for name in columns:
        others = pd.get_dummies(frame.drop(columns=name)).to_numpy(float)
        if not (known := frame[name].notna()).all():
            forest = RandomForestRegressor(min_samples_leaf=3, max_features=0.5, random_state=0)
            forest.fit(others[known], frame.loc[known, name])
            filled.loc[~known, name] = forest.predict(others[~known])
    return filled


def error(table: Table, filled: pd.DataFrame, columns: list[str]) -> float:
    truth = table.whole[columns].astype(float)
    errors = ((filled[columns].astype(float) - truth) / truth.std()).where(table.shown.isna())
    return float(np.sqrt(np.nanmean(errors**2))) if columns else np.nan


def log_density(fit: crm.MixtureFit, rows: pd.DataFrame) -> float:
    """A level that the fit has not seen counts as missing."""
    known = {name: rows[name].where(rows[name].isin(x)) for name, x in fit.levels.items()}
    return float(fit.log_predictive(rows.assign(**known)).mean())


def measure(table: Table) -> dict[str, float]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            # The second key comes first, and takes any compilation.
            other = fit_print_impute(table.shown, 1)[0]
        except ValueError as refusal:
            print(f"{table.name}: refused\n    {refusal}")
            return {"refused": 1}
        caught.clear()
        (fit, filled), seconds = timed(partial(fit_print_impute, table.shown, 0))
    columns = [name for name in table.shown if name not in fit.levels]
    forest, forest_seconds = timed(partial(by_forest, table.shown, columns))
    ours = error(table, filled, columns)
    found = {
        "refused": 0,
        "warned": bool(caught),
        "keys": abs(log_density(fit, table.held_out) - log_density(other, table.held_out)),
        "density": log_density(fit, table.held_out),
        "mean": ours
        / error(table, table.shown[columns].fillna(table.shown[columns].mean()), columns),
        "forest": ours / error(table, forest, columns),
        "seconds": seconds,
        "forest seconds": forest_seconds,
    }
    shown = ", ".join(f"{name} {value:.2f}" for name, value in list(found.items())[2:])
    messages = "".join(f"\n    {str(each.message)[:200]}" for each in caught)
    print(f"{table.name} {table.shown.shape}: {shown}{messages}", flush=True)
    return found


if __name__ == "__main__":
    seed, count = map(int, [*sys.argv[1:], "30"][:2])
    results = pd.DataFrame(map(measure, draw_tables(seed, count)), dtype=float)
    gaps = results["keys"][results.warned == 0]
    print(f"Refused: {results.refused.sum():.0f} of {len(results)}")
    print(f"No warning: {1 - results.warned.mean():.0%}")
    print(
        f"Two keys, with no warning: at most {gaps.max():.3f} apart, {(gaps > 0.05).sum()} over "
        f"0.05"
    )
    print(f"Error over the column mean's: at worst {results['mean'].max():.2f}")
    print(f"Error over the forest's: a median of {results.forest.median():.2f}")
    for name in ("seconds", "forest seconds"):
        print(
            f"{name}: a median of {results[name].median():.1f}, at worst {results[name].max():.1f}"
        )
