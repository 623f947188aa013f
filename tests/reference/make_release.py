"""Save a small fit of each family, which every later release must open.

Run it with that release installed, and name the fits to write. They go to a folder named after the
release, and are never written again.
"""

import json
import sys
from pathlib import Path

import arviz
import jax
import numpy as np
import numpyro.distributions as dist

import numpyro_crm as crm

ROWS = crm.datasets.faithful()[:12]
PENGUINS = crm.datasets.penguins()[["sex", "bill_length_mm", "body_mass_g"]][:12]
BATTING = crm.datasets.batting()[::8]
# A model, its data and its covariates. Between them they leave out and give each kind of argument.
FITS = {
    "normal": (crm.NGGPMixture(crm.NormalComponents(mean_precision=0.1), n=None), ROWS[:, 1], None),
    "diagonal": (crm.NGGPMixture(crm.DiagonalNormalComponents(), n=8, sigma=0), ROWS, None),
    "poisson": (crm.NGGPMixture(crm.PoissonComponents(), n=8, alpha=1), ROWS[:, 1], None),
    "regression": (crm.NGGPMixture(n=8, alpha=0.5, sigma=0.2), ROWS[:, 0], ROWS[:, 1:]),
    "pitman_yor": (
        crm.NGGPMixture.pitman_yor(n=None, concentration=1.0, discount=dist.Beta(1.5, 4.5)),
        ROWS[:, 0],
        None,
    ),
    "table": (crm.NGGPMixture(n=8, missing="marginalize"), PENGUINS, None),
    "kernel": (
        crm.NGGPMixture(
            crm.Components(dist.LogNormal(0.0, 1.0), lambda rate: dist.Gamma(4.0, rate)),
            n=8,
            alpha=1,
            sigma=0,
        ),
        ROWS[:, 0],
        None,
    ),
    "censored": (
        crm.NGGPMixture(n=8, alpha=1, sigma=0),
        crm.Censored(np.minimum(ROWS[:, 0], 4), np.where(ROWS[:, 0] > 4, np.inf, ROWS[:, 0])),
        None,
    ),
}
FITS["counts"] = (
    crm.NGGPMixture(crm.TableComponents(counts=["hits", "walks"]), n=None),
    BATTING[["position", "hits", "walks"]],
    None,
)
FITS["remainder"] = (crm.NGGPMixture(n=None, atoms=16), ROWS, None)
FITS["grouped"] = (crm.NGGPMixture(n=None, transform="log"), ROWS[:, 1], None)
# What goes to `fit` by keyword. An exposure and groups go to `density` too.
METHODS, EXPOSURES = {"remainder": "nuts"}, {"counts": BATTING["at_bats"]}


def keywords(name):
    return {"groups": list("abc") * 4} if name == "grouped" else {"exposure": EXPOSURES.get(name)}


def elsewhere(x):
    """Points beside the data."""
    if isinstance(x, crm.Censored):
        return crm.Censored(x.lower + 1, x.upper + 1)
    if x is FITS["counts"][1]:
        return x.assign(hits=x.hits + 1)
    return x.assign(body_mass_g=x.body_mass_g + 100) if x is PENGUINS else x + 1


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"release_{crm.__version__.replace('.', '_')}")
    folder.mkdir(exist_ok=True)
    for name in sys.argv[1:]:
        model, x, covariates = FITS[name]
        given, length = keywords(name), {"num_warmup": 50, "num_samples": 8}
        method = METHODS.get(name, "auto")
        fit = model.fit(
            jax.random.key(0), x, covariates, method=method, num_chains=2, **given | length
        )
        stem = folder / f"{name}_arviz{arviz.__version__[0]}"
        fit.to_arviz().to_netcdf(f"{stem}.nc")
        found = np.log(fit.density(elsewhere(x), covariates, **given))
        Path(f"{stem}.json").write_text(json.dumps(found.mean(1).round(6).tolist()) + "\n")
