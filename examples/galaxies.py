"""Fit the velocities of 82 galaxies: the infinite mixture by Gibbs, and a finite one by NUTS."""

import jax
import numpy as np
from options import parse

import numpyro_crm as crm

options = parse(__doc__, svi="fit the finite mixture by SVI, and not by NUTS")
velocities, key = crm.datasets.galaxies(), jax.random.key(0)

infinite = crm.NGGPMixture(n=None).fit(key, velocities, **options.sizes)
print(infinite, f"\n  groups of {np.bincount(infinite.partition())}\n", flush=True)

method = "svi" if options.svi else "nuts"
sizes = options.sizes or {"num_chains": 2, "num_warmup": 300, "num_samples": 700}
finite = crm.NGGPMixture(n=20).fit(key, velocities, method=method, **sizes)
print(finite, finite.truncation_report(), sep="\n\n")

grid = np.linspace(6.7, 36.8, 300)
exact, truncated = (np.exp(fit.log_predictive(grid)) for fit in (infinite, finite))
distance = np.trapezoid(np.abs(exact - truncated), grid) / 2
print(f"\nThe two mean densities are {distance:.3f} apart, in total variation.")

density_axes, count_axes = infinite.plot()
label = f"n = 20, by {method.upper()}"
density_axes.plot(grid, truncated, "--", color="C1", linewidth=1.2, label=label)
density_axes.set_xlabel("velocity (1000 km/s)")
density_axes.legend(frameon=False)
edges = np.arange(finite.num_clusters.max() + 2) - 0.5
count_axes.hist(finite.num_clusters.ravel(), edges, density=True, histtype="step", color="C1")
density_axes.figure.savefig(options.output / "galaxies.png", dpi=130)
print("Saved", options.output / "galaxies.png")
