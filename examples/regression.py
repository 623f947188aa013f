"""Find two dose–response lines in simulated data, without being told that there are two."""

import jax
import numpy as np
import pandas as pd
from options import parse

import numpyro_crm as crm

options = parse(__doc__)
rng = np.random.default_rng(0)
dose = pd.Series(rng.uniform(0, 10, 300), name="dose")
responds = rng.random(len(dose)) < 0.6
response = pd.Series(
    rng.normal(np.where(responds, 2 + 1.5 * dose, 4 - 0.2 * dose)), name="response"
)

fit = crm.NGGPMixture().fit(jax.random.key(0), response, covariates=dose, **options.sizes)
print(fit)

# Components have no fixed numbers, so they are told apart by their weight in each draw.
order = np.argsort(-fit.samples["weights"])[..., None]
lines = np.median(np.take_along_axis(fit.samples["coefficients"], order, 2), (0, 1))
for (intercept, slope), truth in zip(lines, ["2 + 1.5", "4 - 0.2"], strict=False):
    print(f"Found {intercept:.2f} {slope:+.2f} dose; the truth is {truth} dose.")
fit.plot()[0].figure.savefig(options.output / "regression.png", dpi=110)
