"""Cluster the eruptions of Old Faithful with the infinite mixture of bivariate normals."""

import jax
import numpy as np
import pandas as pd
from options import parse

import numpyro_crm as crm

options = parse(__doc__)
eruptions = pd.DataFrame(crm.datasets.faithful(), columns=["length (min)", "wait (min)"])
fit = crm.NGGPMixture().fit(jax.random.key(0), eruptions, **options.sizes)

print(fit)
print("Cluster sizes:", np.bincount(fit.partition()))
print("A short and a long eruption join the clusters", fit.predict([[2.0, 55.0], [4.5, 82.0]]))
fit.plot()[0].figure.savefig(options.output / "faithful.png", dpi=110)
