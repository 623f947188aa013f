"""The prior predictive law of normal components, which is Student's. It works in NumPy and JAX."""

from typing import Any


def student(shape: Any, rate: Any, leverage: Any) -> tuple[Any, Any]:
    """Its degrees of freedom and scale, for a variance that is InverseGamma(shape, rate).

    `leverage` is the variance of the location, over that variance.
    """
    df, variance = joint_student(2 * shape, 2 * rate, leverage, 1)
    return df, variance**0.5


def joint_student(df: Any, scale: Any, leverage: Any, d: int) -> tuple[Any, Any]:
    """Its degrees of freedom and scale matrix, for an InverseWishart(df, scale) covariance."""
    freedom = df - d + 1
    return freedom, scale * (1 + leverage) / freedom
