"""What the families on `GaussianFormulas` share."""

import numpy as np

from numpyro_crm.mixture.components.conjugate import ConjugateFamily, Floats, Formulas
from numpyro_crm.mixture.components.gaussian import GaussianFormulas, gaussian_statistics
from numpyro_crm.mixture.components.gaussian_gaps import flag_gaps, with_latent_gaps
from numpyro_crm.mixture.data.moments import Moments
from numpyro_crm.mixture.data.observations import Observations


class LinearFamily(ConjugateFamily):
    takes_gaps = True

    def _whole_formulas(self, base: Floats, blur: Floats) -> GaussianFormulas:
        """For rows without gaps."""
        raise NotImplementedError

    def _formulas(self, base: Floats, blur: Floats) -> Formulas:
        whole = self._whole_formulas(base, blur)
        return with_latent_gaps(whole) if self.has_gaps else whole

    def native_rows(self, data: Observations) -> Floats:
        rows = super().native_rows(data)
        return flag_gaps(rows, self.columns) if self.has_gaps else rows

    def latent_rows(self, rows: Floats) -> np.ndarray | None:
        return np.flatnonzero(rows[:, -1]) if self.has_gaps else None

    def statistics(self, moments: Moments) -> Floats:
        return gaussian_statistics(moments)
