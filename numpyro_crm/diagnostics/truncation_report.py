"""The verdict on a finite fit, from importance weights to the infinite model."""

import math
import textwrap
import warnings
from dataclasses import dataclass, field

import numpy as np
from numpyro.diagnostics import effective_sample_size

from numpyro_crm.diagnostics.arviz_data import smooth_weights

_MAX_PARETO_K = 0.7
_MAX_SATURATION = 0.5
_MIN_EFFECTIVE_DRAWS = 100
_MIN_EFFECTIVE_SHARE = 0.1
_NEGLIGIBLE_GAP = 0.02


@dataclass(frozen=True, repr=False)
class TruncationReport:
    """How far a fit with n atoms is from the infinite model. Print it for a verdict.

    Attributes:
        n: The number of atoms that was fitted.
        reliable: Whether the correction can be trusted. It does not say that the correction is
            small.
        pareto_k: The tail index of the importance weights; above 0.7 they cannot be trusted.
        saturation: The posterior mean of K/n. Above 0.5 the draws miss partitions that the infinite
            model favours, which `pareto_k` cannot see.
        effective_draws: The effective size of the importance weights.
        num_clusters: The posterior mean of K, as fitted.
        corrected_num_clusters: The same under the infinite model.
        corrected_error: The Monte Carlo standard error of `corrected_num_clusters`.
        suggested_n: The n to fit next; `n` itself if that was enough.
        weights: (chain, draw): smoothed weights that sum to 1, to correct any other posterior mean.
    """

    n: int | None
    reliable: bool
    pareto_k: float
    saturation: float
    effective_draws: float
    num_clusters: float
    corrected_num_clusters: float
    corrected_error: float
    suggested_n: int | None
    weights: np.ndarray
    _verdict: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return "\n".join(textwrap.fill(line, 88) for line in self._verdict)


def report_from_weights(
    log_weights: np.ndarray, clusters: np.ndarray, n: int | None, *, exact: bool
) -> TruncationReport:
    """`exact` says whether the draws come from the finite posterior, or only approximate it."""
    mean, size = float(clusters.mean()), clusters.size
    weights, k = _smoothed(log_weights, clusters)
    corrected = float((weights * clusters).sum())
    error = _standard_error(size * weights * (clusters - corrected))
    effective = float(1 / (weights**2).sum())
    if n is None:
        lines = [
            f"This is the infinite model, with {mean:.1f} clusters on average: nothing is "
            "truncated."
        ]
        return TruncationReport(n, True, k, 0.0, effective, mean, mean, error, n, weights, lines)

    saturation, gap = mean / n, corrected / mean - 1
    doubts = {
        f"the data occupy {saturation:.0%} of the atoms": saturation > _MAX_SATURATION,
        f"the importance weights have Pareto k = {k:.2f}": not k <= _MAX_PARETO_K,
        f"the weights amount to {effective:.0f} of {size} draws": effective
        < _MIN_EFFECTIVE_SHARE * size,
    }
    reasons = [reason for reason, holds in doubts.items() if holds]
    too_few = effective < _MIN_EFFECTIVE_DRAWS
    larger = max(2 * n, math.ceil(4 * np.quantile(clusters, 0.95)))
    suggested = larger if reasons or abs(gap) > _NEGLIGIBLE_GAP else n
    lines = [f"With n={n} atoms the fit has {mean:.1f} clusters on average."]
    if reasons:
        lines.append(
            f"Its distance from the infinite model cannot be judged: {', and '.join(reasons)}."
        )
        lines.append(f"Fit again with n={suggested}, or with n=None.")
    elif too_few:
        lines.append(
            f"The weights amount to only {effective:.0f} draws. Fit again with more draws."
        )
    else:
        lines.append(
            f"The infinite model has {corrected:.1f} ± {error:.1f} ({gap:+.1%}). This correction "
            f"is reliable: Pareto k = {k:.2f}, and {saturation:.0%} of the atoms are occupied."
        )
        lines.append(
            "n is large enough."
            if suggested == n
            else f"Quote the corrected figure, or narrow the gap with n={suggested} or n=None."
        )
    if not exact:
        lines.append("The draws are from SVI, whose own error this does not measure.")
    reliable = not reasons and not too_few
    return TruncationReport(
        n, reliable, k, saturation, effective, mean, corrected, error, suggested, weights, lines
    )


def _smoothed(log_weights: np.ndarray, clusters: np.ndarray) -> tuple[np.ndarray, float]:
    if not np.isfinite(log_weights).all():
        raise RuntimeError("The partition laws could not be evaluated at some draws.")
    plain = np.exp(log_weights - log_weights.max())
    plain /= plain.sum()
    # Weights that are all but equal have no tail to fit, and too few draws have none either.
    if np.ptp(log_weights) < 1e-2:
        return plain, 0.0
    if log_weights.size < 50:
        return plain, math.inf
    # The weights come in steps, one for each K, and a Pareto fit takes steps for a heavy tail.
    # Independent bounded noise of one step's size fills them in, and biases no weighted mean.
    top = clusters >= np.quantile(clusters, 0.8) - 1
    step = np.polyfit(clusters[top], log_weights[top], 1)[0] if np.ptp(clusters[top]) else 0.0
    jitter = np.random.default_rng(0).uniform(0, abs(step) + 1e-3, log_weights.size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        weights, k = smooth_weights(log_weights.ravel() + jitter)
    return weights.reshape(log_weights.shape), k


def _standard_error(terms: np.ndarray) -> float:
    if terms.shape[1] < 4 or np.ptp(terms) < 1e-9:
        return 0.0 if terms.shape[1] >= 4 else math.nan
    return float(terms.std() / np.sqrt(np.clip(effective_sample_size(terms), 1, terms.size)))
