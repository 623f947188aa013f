"""From a table to its clusters"""

from options import parse

options = parse(__doc__)

# %%
# What kinds of batter are there? We have a CSV file of the 2010 season of 103 baseball players. For
# each we take his position, which is a category, and three counts. A count means little without its
# *exposure*, here the number of at-bats: ten home runs are many in 100 at-bats, and few in 600.

from importlib.resources import files

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import numpyro_crm as crm

players = pd.read_csv(files("numpyro_crm.datasets") / "batting.csv")
print(players.head(3).to_string())

# %%
# `fit` reads a frame as it comes, and refuses what would spoil the result.

try:
    crm.NGGPMixture().fit(jax.random.key(0), players)
except ValueError as refusal:
    print(refusal)

# %%
# So we keep the columns that we want. Most tables have missing values, and this one has none. We
# hide ten of the counts, and later see how well the fit recovers them.

counts = ["hits", "home_runs", "strikeouts"]
hidden = np.random.default_rng(0).choice(len(players), 10, replace=False)
table = players[["position", *counts]].copy()
table["strikeouts"] = table["strikeouts"].mask(table.index.isin(hidden))

# %%
# `TableComponents` needs to be told which columns are counts. It reads text as a category, and
# would take any other column for a normal measurement. A row's likelihood is that of the values
# that it has, so no row is dropped.

model = crm.NGGPMixture(crm.TableComponents(counts=counts))
fit = model.fit(jax.random.key(0), table, exposure=players["at_bats"], **options.sizes)
print(fit)

# %%
# ## The table for a paper
#
# `clusters` has a row for each cluster, as a pandas frame. In a count's column it gives the rate
# for one at-bat, and in a category's the likeliest level.

clusters = fit.clusters(interval=0.9)
shown = ["size", "certainty", "position", "hits", "home_runs", "home_runs_lower", "home_runs_upper"]
print(clusters.loc[clusters["size"] >= 5, shown].round(3).to_string())

# %%
# The pitchers stand apart, with half the hits of the others and hardly a home run. The others
# differ mostly in their home runs and strikeouts. `certainty` is the share of a cluster's rows that
# a posterior draw puts in it, on average. Where it is low, the cluster is a stretch of a continuum,
# and no distinct kind. The intervals allow for that doubt about who belongs.
#
# The same doubt shows in the probability that two players share a cluster. A solid block is a sure
# cluster, and colour between blocks shows clusters that trade members.

ax = crm.diagnostics.plot_coclustering(fit)
options.save(ax.figure, "batters_coclustering")

# %%
# ## Can it be trusted?
#
# The small panels compare each column's histogram with the fit's marginal law and its 90% band. A
# histogram of another shape would mean that the components cannot produce such data. Single bars
# stray from the band by chance.

ax, _ = fit.plot(columns=("home_runs", "strikeouts"))
options.save(ax.figure, "batters")

# %%
# Last, the values that we hid. `impute` draws them from the posterior, and about nine in ten should
# lie in their 90% intervals.

draws = np.array([each["strikeouts"].iloc[hidden] for each in fit.impute(draws=400)], float)
low, high = np.quantile(draws, [0.05, 0.95], 0).round().astype(int)
truth = players["strikeouts"].iloc[hidden]
print(pd.DataFrame({"low": low, "truth": truth, "high": high}).T.to_string())
