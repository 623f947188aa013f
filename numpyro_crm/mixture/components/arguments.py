"""The defaults and the checks of the conjugate families' arguments."""

from typing import Any

import numpy as np

from numpyro_crm.numerics.checks import in_range, is_concrete

# In standard units: a component has 5% of the data's variance, and the means have all of it. A
# learned base measure starts here, and fits saved in format 1 had it fixed here.
DEFAULT_CONCENTRATION = 2.0
DEFAULT_RATE = 0.05
DEFAULT_MEAN_PRECISION = 0.05


def suited_spread(concentration: Any, rate: Any) -> Any:
    """The spread of data for which an inverse-gamma variance would be about the default one."""
    return (rate / concentration * DEFAULT_CONCENTRATION / DEFAULT_RATE) ** 0.5


def optional(name: str, value: Any, low: float = -np.inf) -> Any:
    """A checked argument in float64, or `None` if it was left out."""
    if value is None:
        return None
    value = in_range(name, value, low)
    return np.asarray(value, float) if is_concrete(value) else value


def check_positive_definite(name: str, matrix: Any) -> None:
    if matrix is None or np.ndim(matrix) != 2 or not is_concrete(matrix):
        return
    square = matrix.shape[0] == matrix.shape[1] and np.all(np.diag(matrix) > 0)
    spread = np.sqrt(np.abs(np.diag(matrix)))
    unit = matrix / np.outer(spread, spread) if square else matrix
    if not (square and np.allclose(unit, unit.T, atol=1e-6) and np.linalg.eigvalsh(unit)[0] > 0):
        raise ValueError(f"{name} must be symmetric and positive definite, got {matrix.tolist()}.")
