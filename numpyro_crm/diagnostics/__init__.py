"""Verdicts on approximations, and plots. ArviZ and Matplotlib are imported only when used."""

from numpyro_crm.diagnostics.approximations import compare_approximations
from numpyro_crm.diagnostics.error_plots import plot_error, plot_error_constant
from numpyro_crm.diagnostics.fit_plots import (
    plot_coclustering,
    plot_goodness_of_fit,
    plot_num_clusters,
)
from numpyro_crm.diagnostics.study_runs import study_truncation
from numpyro_crm.diagnostics.truncation_study import compare_truncations

__all__ = [
    "compare_approximations",
    "compare_truncations",
    "plot_coclustering",
    "plot_error",
    "plot_error_constant",
    "plot_goodness_of_fit",
    "plot_num_clusters",
    "study_truncation",
]
