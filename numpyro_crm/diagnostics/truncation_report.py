"""The verdict on a finite fit, from importance weights to the infinite model."""

import math
import textwrap
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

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
        exact: Whether the draws are from MCMC. The report does not measure the error of SVI.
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
    exact: bool

    def __repr__(self) -> str:
        return "\n".join(textwrap.fill(line, 88) for line in self._verdict())

    def _verdict(self) -> Iterator[str]:
        clusters = f"{self.num_clusters:.1f} clusters on average"
        if self.n is None:
            yield f"This is the infinite model, with {clusters}: nothing is truncated."
            return
        yield f"With n={self.n} atoms the fit has {clusters}."
        doubts = _doubts(self.pareto_k, self.saturation, self.effective_draws, self.weights.size)
        if doubts:
            yield f"Its distance from the infinite model cannot be judged: {', and '.join(doubts)}."
            yield f"Fit again with n={self.suggested_n}, or with n=None."
        elif not self.reliable:
            effective = f"{self.effective_draws:.0f}"
            yield f"The weights amount to only {effective} draws. Fit again with more draws."
        else:
            yield from self._correction()
        if not self.exact:
            yield "The draws are from SVI, whose own error this does not measure."

    def _correction(self) -> Iterator[str]:
        corrected = self.corrected_num_clusters
        yield (
            f"The infinite model has {corrected:.1f} ± {self.corrected_error:.1f} "
            f"({corrected / self.num_clusters - 1:+.1%}). This correction is reliable: Pareto "
            f"k = {self.pareto_k:.2f}, and {self.saturation:.0%} of the atoms are occupied."
        )
        if (larger := self.suggested_n) == self.n:
            yield "n is large enough."
        else:
            yield f"Quote the corrected figure, or narrow the gap with n={larger} or n=None."


def report_from_weights(
    log_weights: np.ndarray, clusters: np.ndarray, n: int | None, *, exact: bool
) -> TruncationReport:
    weights, k = _smoothed(log_weights, clusters)
    mean, corrected = float(clusters.mean()), float((weights * clusters).sum())
    error = _standard_error(clusters.size * weights * (clusters - corrected))
    effective, saturation = float(1 / (weights**2).sum()), mean / (n or math.inf)
    doubts, suggested = _doubts(k, saturation, effective, clusters.size), n
    if n is not None and (doubts or abs(corrected / mean - 1) > _NEGLIGIBLE_GAP):
        suggested = max(2 * n, math.ceil(4 * np.quantile(clusters, 0.95)))
    reliable = n is None or (not doubts and effective >= _MIN_EFFECTIVE_DRAWS)
    return TruncationReport(
        n, reliable, k, saturation, effective, mean, corrected, error, suggested, weights, exact
    )


def _doubts(pareto_k: float, saturation: float, effective: float, draws: int) -> list[str]:
    """The reasons to distrust the correction that a longer run would not remove."""
    doubts = []
    if saturation > _MAX_SATURATION:
        doubts.append(f"the data occupy {saturation:.0%} of the atoms")
    if not pareto_k <= _MAX_PARETO_K:
        doubts.append(f"the importance weights have Pareto k = {pareto_k:.2f}")
    if effective < _MIN_EFFECTIVE_SHARE * draws:
        doubts.append(f"the weights amount to {effective:.0f} of {draws} draws")
    return doubts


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
