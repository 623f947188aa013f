"""The one place that knows how ArviZ 0.x and 1.x differ."""

import os
import shutil
import tempfile
from pathlib import Path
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
    coords: dict[str, np.ndarray] | None = None
    """The labels of axes along which it differs from other groups."""


def _is_legacy() -> bool:
    import arviz

    return arviz.__version__.startswith("0.")


def build_tree(groups: dict[str, Group], coords: dict[str, Any], attrs: dict[str, Any]) -> Any:
    """A `DataTree` of these very arrays. The attributes go on the first group."""
    import xarray

    datasets = {}
    for name, (arrays, dims, sampled, own) in groups.items():
        first = ["chain", "draw"] * sampled
        named = {key: (first + dims.get(key, []), np.asarray(x)) for key, x in arrays.items()}
        dataset = xarray.Dataset(named)
        labels = {dim: coords.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
        labels.update(own or {})
        if arrays:
            datasets[name] = dataset.assign_coords(labels)
            for x in datasets[name].data_vars.values():
                # ArviZ 0.x compresses what it saves, and 1.x only what asks for it.
                x.encoding = _COMPRESSED.copy() if x.ndim > 2 else {}
            datasets[name].attrs["inference_library"] = "numpyro_crm"
    next(iter(datasets.values())).attrs.update(attrs)
    return xarray.DataTree.from_dict(datasets)


def for_arviz(tree: Any) -> Any:
    """As `InferenceData`, if that is what ArviZ takes."""
    import arviz

    if not _is_legacy():
        return tree
    return arviz.InferenceData(**{name: x.to_dataset() for name, x in tree.children.items()})


def write_tree(tree: Any, path: str | os.PathLike[str]) -> None:
    """It is written beside any file at that path, and replaces it only once it is whole."""
    target = Path(path).expanduser().resolve()
    with tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as folder:
        part = Path(folder, "fit.nc")
        tree.to_netcdf(part, engine="h5netcdf")
        with part.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, part)
        part.replace(target)


def read_groups(data: Any) -> tuple[dict[str, Group], dict[str, Any]]:
    """The groups that a fit is restored from, and the posterior's attributes."""
    import xarray

    if isinstance(data, str | os.PathLike):
        try:
            with xarray.open_datatree(Path(data).expanduser(), engine="h5netcdf") as tree:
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
    unused = "log_likelihood", "posterior_predictive", "log_prior"
    groups = {name: _read_group(data[name]) for name in present if name not in unused}
    return groups, dict(data["posterior"].attrs) if "posterior" in groups else {}


def _read_group(dataset: Any) -> Group:
    sampled = {"chain", "draw"} <= set(dataset.dims)
    variables = {
        str(key): x.transpose("chain", "draw", ..., missing_dims="ignore")
        for key, x in dataset.data_vars.items()
    }
    return Group(
        {key: np.array(x) for key, x in variables.items()},
        {key: list(x.dims[2 * sampled :]) for key, x in variables.items()},
        sampled,
        {str(dim): np.asarray(dataset[dim]) for dim in dataset.dims},
    )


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
