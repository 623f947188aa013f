"""How long is the wait for Old Faithful, given how long its last eruption was?"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from options import parse

import numpyro_crm as crm

options = parse(__doc__)
geyser = pd.DataFrame(crm.datasets.faithful(), columns=["eruption", "wait"])
held_out, fitted = geyser[::4], geyser.drop(geyser.index[::4])
fit = crm.NGGPMixture().fit(jax.random.key(0), fitted, **options.sizes)

for minutes in (2.0, 4.5):
    law = fit.distribution("wait", given={"eruption": minutes})
    low, high = np.quantile(law.survival(75.0), [0.05, 0.95])
    print(
        f"After {minutes} minutes the median wait is {law.predictive.quantile(0.5):.0f}, and "
        f"P(wait > 75) is {law.predictive.survival(75.0):.3f} (90% in {low:.3f} to {high:.3f})."
    )

places = fit.distribution("wait", given=held_out).predictive.cdf(held_out.wait)
print(
    f"The 80% predictive intervals hold {np.mean(abs(places - 0.5) < 0.4):.0%} of held-out waits."
)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
fit.distribution("wait", given={"eruption": np.linspace(1.6, 5.1, 50)}).plot("quantiles", ax=left)
fit.distribution("wait", given={"eruption": [2.0, 3.2, 4.5]}).plot("density", ax=right)
options.save(figure, "density_regression")
