"""Cluster the Palmer penguins as the table comes, with its categories and missing values."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from options import parse

import numpyro_crm as crm

options = parse(__doc__)
penguins = crm.datasets.penguins()
table = penguins.drop(columns="species")
fit = crm.NGGPMixture().fit(jax.random.key(0), table, **options.sizes)
clusters = pd.Series(fit.partition(), name="cluster")

print(fit)
print(pd.crosstab(clusters, [penguins.species, penguins.sex.astype(object).fillna("?")]))
print("The two birds that were not measured:", fit.impute()[table.body_mass_g.isna()], sep="\n")

figure, (left, middle, right) = plt.subplots(
    1, 3, figsize=(11, 3.6), width_ratios=(5, 2, 3), layout="constrained"
)
fit.plot((left, middle))
counts = pd.crosstab(penguins.species, clusters)
counts.plot.bar(ax=right, stacked=True, rot=0, color=[f"C{k}" for k in np.unique(clusters)])
right.set(xlabel="", ylabel="penguins", ylim=(0, 160))
right.legend(title="cluster", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
figure.savefig(options.output / "penguins.png", dpi=110)
