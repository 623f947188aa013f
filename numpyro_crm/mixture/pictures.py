"""Chooses the picture that suits a fit's data."""

from typing import TYPE_CHECKING, Any

import numpy as np

from numpyro_crm.diagnostics import fit_plots

if TYPE_CHECKING:
    from numpyro_crm.mixture.fit import MixtureFit


def plot_fit(fit: "MixtureFit", axes: Any, columns: tuple[int, int]) -> Any:
    main, side = axes = fit_plots.two_panels(axes)
    (x, covariates, bounds), names, covariate_names = fit._prepared.dataset
    if covariates is not None:
        label = covariate_names[columns[0]] if covariate_names else "covariate"
        labels = label, names[0] if names else "x"
        fit_plots.draw_clusters(main, covariates[:, columns[0]], x, fit.partition(), labels)
    elif x.ndim == 2:
        first, second = (names[i] if names else f"column {i}" for i in columns)
        fit_plots.draw_clusters(
            main, x[:, columns[0]], x[:, columns[1]], fit.partition(), (first, second)
        )
        if x.shape[1] == 2:
            grid = np.stack(np.meshgrid(*(_grid(fit, column, 50) for column in x.T)), -1)
            density = np.exp(fit.log_predictive(grid.reshape(-1, 2))).reshape(50, 50)
            fit_plots.draw_contours(main, grid[..., columns[0]], grid[..., columns[1]], density)
    else:
        discrete = fit.simulate(1).dtype.kind in "iu" if not fit._family.rescales else False
        grid = np.unique(np.round(_grid(fit, x, 300))) if discrete else _grid(fit, x, 300)
        draws = fit.density(grid).reshape(-1, len(grid))
        fit_plots.draw_density(main, x, bounds, grid, draws, names[0] if names else "x", discrete)
    fit_plots.draw_cluster_counts(side, fit.num_clusters)
    return axes


def _grid(fit: "MixtureFit", column: np.ndarray, size: int) -> np.ndarray:
    """Past the data on both sides, unless the components may be confined to some support."""
    margin = 0.1 * (np.ptp(column) or 1.0) if fit._family.rescales else 0.0
    return np.linspace(column.min() - margin, column.max() + margin, size)
