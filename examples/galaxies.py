"""Fit the NGGP mixture to the velocities of 82 galaxies, by NUTS and by SVI."""

import arviz as az
import jax
import numpy as np
from options import parse

import numpyro_crm as crm

options = parse(__doc__)
velocities = crm.datasets.galaxies()
model = crm.NGGPMixture()

nuts = model.fit(jax.random.key(0), velocities, method="nuts", **options.sizes)
svi = model.fit(jax.random.key(1), velocities, method="svi")
print(nuts, az.summary(nuts.to_arviz()), nuts.truncation_report(), sep="\n\n")

grid = np.linspace(6.7, 36.8, 300)
nuts_density, svi_density = (np.exp(fit.log_predictive(grid)) for fit in (nuts, svi))
distance = np.trapezoid(np.abs(nuts_density - svi_density), grid) / 2
print(f"\nSVI's mean density is {distance:.3f} from that of NUTS, in total variation.")

density_axes, _ = nuts.plot()
density_axes.plot(grid, svi_density, "--", color="C1", linewidth=1.2, label="mean under SVI")
density_axes.set_xlabel("velocity (1000 km/s)")
density_axes.legend(frameon=False)
density_axes.figure.savefig(options.output / "galaxies.png", dpi=130)
print("Saved", options.output / "galaxies.png")
