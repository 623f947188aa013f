"""The one place that knows how ArviZ 0.x and 1.x differ."""

import os
from typing import Any, NamedTuple

import numpy as np

_COMPRESSED = {"zlib": True, "complevel": 1, "shuffle": True}


class DamagedFileError(OSError, ValueError):
    """The libraries that read the file raise either kind."""


class Group(NamedTuple):
    """Arrays, and the names of their axes after (chain, draw) if they are `sampled`."""

    arrays: dict[str, np.ndarray]
    dims: dict[str, list[str]]
    sampled: bool = True


def _is_legacy() -> bool:
    import arviz

    return arviz.__version__.startswith("0.")


def build_arviz_data(
    groups: dict[str, Group], coords: dict[str, Any], attrs: dict[str, Any]
) -> Any:
    """`InferenceData` or a `DataTree`. The attributes go on the first group."""
    import arviz
    import xarray

    datasets = {}
    for name, (arrays, dims, sampled) in groups.items():
        first = ["chain", "draw"] * sampled
        dataset = xarray.Dataset({key: (first + dims.get(key, []), x) for key, x in arrays.items()})
        labels = {dim: coords.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
        if arrays:
            datasets[name] = dataset.assign_coords(labels)
            for x in datasets[name].data_vars.values():
                # ArviZ 0.x compresses what it saves, and 1.x only what asks for it.
                x.encoding = _COMPRESSED.copy() if x.ndim > 2 else {}
            datasets[name].attrs["inference_library"] = "numpyro_crm"
    next(iter(datasets.values())).attrs.update(attrs)
    if _is_legacy():
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def read_groups(data: Any) -> tuple[dict[str, dict[str, np.ndarray]], dict[str, Any]]:
    """The arrays that a fit is restored from, and the posterior's attributes."""
    import xarray

    if isinstance(data, str | os.PathLike):
        try:
            with xarray.open_datatree(data, engine="h5netcdf") as tree:
                return read_groups(tree)
        except (FileNotFoundError, PermissionError):
            raise
        except Exception as error:
            raise DamagedFileError(
                f"{os.fspath(data)!r} cannot be read as netCDF. It may be damaged, or cut short by "
                f"a write that failed: {error}"
            ) from error
    if not isinstance(data, xarray.DataTree) and not hasattr(data, "groups"):
        raise ValueError(f"data must be ArviZ data or a path, got {type(data).__name__}.")
    present = data.children if isinstance(data, xarray.DataTree) else data.groups()
    groups = {
        name: {str(key): np.asarray(x) for key, x in data[name].data_vars.items()}
        for name in present
        if name not in ("log_likelihood", "posterior_predictive")
    }
    return groups, dict(data["posterior"].attrs) if "posterior" in groups else {}


def smooth_weights(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised weights and k̂, from ArviZ's Pareto smoothing of a vector of log weights."""
    import arviz

    if _is_legacy():
        smoothed, k = arviz.psislw(log_weights.copy())
    else:
        from arviz_stats.base import array_stats

        # It expects log likelihoods, whose negatives are the weights of leave-one-out.
        smoothed, k = array_stats.psislw(-log_weights)
    weights = np.exp(smoothed - np.max(smoothed))
    return weights / weights.sum(), float(k)
