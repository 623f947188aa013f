"""Write a small saved fit, named by its format and by the ArviZ major that wrote it.

Files of released formats are never written again: they prove that old fits still open.
"""

from pathlib import Path

import arviz
import jax
import pandas as pd

import numpyro_crm as crm
from numpyro_crm.mixture.results.formats import FORMAT_VERSION

if __name__ == "__main__":
    x = pd.DataFrame(crm.datasets.faithful()[:12], columns=["eruptions", "waiting"])
    fit = crm.NGGPMixture(n=8).fit(jax.random.key(0), x, num_samples=10, num_chains=2)
    name = f"fit_format{FORMAT_VERSION}_arviz{arviz.__version__[0]}.nc"
    fit.to_arviz().to_netcdf(str(Path(__file__).with_name(name)))
