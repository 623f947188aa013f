"""The verdict on a finite fit, from importance weights to the infinite model or draws of it."""

import math
import textwrap
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from numpyro_crm.diagnostics.arviz_data import smooth_weights
from numpyro_crm.diagnostics.convergence import LEAST_EFFECTIVE_DRAWS, STANDARD_ERRORS, mean_ess

_MAX_PARETO_K = 0.7
_MAX_SATURATION = 0.5
_MIN_EFFECTIVE_SHARE, _NEARLY_EQUAL_SHARE = 0.1, 0.95
_NEGLIGIBLE_GAP = 0.02
MOST_OCCUPIED = 0.55
"""The share of the atoms beside a remainder past which they are too few."""


@dataclass(frozen=True, repr=False)
class TruncationReport:
    """How far a fit with n atoms is from the infinite model. Print it for a verdict.

    Attributes:
        n: The number of atoms that was fitted; `None` for the infinite model.
        reliable: Whether the correction by `weights` can be trusted. It does not say that the
            correction is small.
        pareto_k: The tail index of the importance weights; above 0.7 they cannot be trusted,
            unless they are nearly equal.
        saturation: The mean share of the atoms that are occupied. Above 0.5 the draws miss
            partitions that the infinite model favours, which `pareto_k` cannot see.
        effective_draws: The effective size of the importance weights.
        num_clusters: The posterior mean of K, as fitted.
        corrected_num_clusters: The same under the infinite model: from its own draws if it was
            `sampled`, and otherwise by `weights`.
        corrected_error: The Monte Carlo standard error of `corrected_num_clusters`.
        suggested_n: The n to fit next; `n` itself if that was enough.
        weights: (chain, draw): smoothed weights that sum to 1, to correct any other posterior mean.
        exact: Whether the draws are from MCMC. The report does not measure the error of SVI.
        independent_draws: `effective_draws`, reduced to allow for autocorrelation and repeated
            draws.
        gap_error: The Monte Carlo standard error of `corrected_num_clusters - num_clusters`.
        infinite_draws: (chain, draw): K under the infinite model, if it was `sampled`.
        atoms: How many atoms NUTS or SVI held beside the remainder, with `n=None`.
        suggested_atoms: The `atoms` to fit next; `atoms` itself if that was enough.
        peak_saturation: The 99% quantile of the share of the `n` atoms that are occupied. Above 0.5
            the draws miss the upper tail of K, and the weights cannot be trusted. It is 0 for a fit
            with `n=None`, where K has no upper limit.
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
    independent_draws: float = math.inf
    gap_error: float = 0.0
    infinite_draws: np.ndarray | None = None
    atoms: int | None = None
    suggested_atoms: int | None = None
    peak_saturation: float = 0.0

    @property
    def sampled(self) -> bool:
        """Whether the infinite model was sampled, because the weights could not be trusted."""
        return self.infinite_draws is not None

    @property
    def verdict(self) -> str:
        """`"large enough"` if the mean of K differs from the infinite model's by under 2%, and
        `"too small"` if by over 2%, each with a margin of 2.5 standard errors. Otherwise
        `"undecided"`. Under NUTS or SVI with `n=None`, it is always `"too small"` if over 55% of
        the atoms are occupied. Where the weights are unreliable and the infinite model was not
        sampled, it is never `"large enough"`: it is `"too small"` if even those weights show a gap,
        or if they are very uneven, or if the atoms are crowded.
        """
        gap = abs(self.corrected_num_clusters - self.num_clusters)
        excess, margin = gap - _NEGLIGIBLE_GAP * self.num_clusters, STANDARD_ERRORS * self.gap_error
        if self.atoms and self.saturation > MOST_OCCUPIED:
            return "too small"
        if (self.reliable or self.sampled) and abs(excess) > margin:
            return "too small" if excess > 0 else "large enough"
        if self.reliable or self.sampled:
            return "undecided"
        # Weights that fail understate the gap.
        evident = self.independent_draws >= LEAST_EFFECTIVE_DRAWS and excess > margin
        beyond_reach = self.effective_draws < _MIN_EFFECTIVE_SHARE * self.weights.size
        crowded = self.saturation > _MAX_SATURATION
        return "too small" if evident or beyond_reach or crowded else "undecided"

    def __repr__(self) -> str:
        return "\n".join(textwrap.fill(line, 88) for line in self._lines())

    def _lines(self) -> Iterator[str]:
        clusters = f"{self.num_clusters:.1f} clusters on average"
        if not (self.n or self.atoms):
            yield f"This is the infinite model, with {clusters}: nothing is truncated."
            return
        held = f"n={self.n} atoms" if self.n else f"{self.atoms} atoms and the remainder"
        yield f"With {held} the fit has {clusters}."
        gap, error = (x / self.num_clusters for x in (self.corrected_num_clusters, self.gap_error))
        found = (
            f"The infinite model has {self.corrected_num_clusters:.1f} ± "
            f"{self.corrected_error:.1f}, a gap of {gap - 1:+.1%} ± {error:.1%}."
        )
        too_few = f"they amount to {self.independent_draws:.0f} independent ones"
        why = ", and ".join(self._doubts) or too_few
        if self.reliable:
            yield (
                f"{found} This correction is reliable: Pareto k = {self.pareto_k:.2f}, and "
                f"{self.saturation:.0%} of the atoms are occupied."
            )
        elif self.sampled:
            yield f"{found} It was sampled afresh, since these draws cannot be reweighted: {why}."
        else:
            yield f"These draws cannot be reweighted to the infinite model: {why}."
        yield self._advice()
        if not self.exact:
            measured = "is part of that gap" if self.sampled else "this does not measure"
            yield f"The draws are from SVI, whose own error {measured}."

    def _advice(self) -> str:
        name, more = ("n", self.suggested_n) if self.n else ("atoms", self.suggested_atoms)
        subject = "n" if self.n else "The number of atoms"
        if self.verdict == "large enough":
            return f"{subject} is large enough."
        exact = (" or n=None" if self.n else ' or method="gibbs"') * self.sampled
        again, has_gap = f"again with {name}={more}{exact}.", self.reliable or self.sampled
        if self.verdict == "too small":
            quote = "Quote the corrected figure, or fit" if has_gap else "Fit"
            return f"{subject} is too small. {quote} {again}"
        if self._doubts and not self.sampled:
            return f"Fit {again}"
        return (
            f"The gap may lie on either side of {_NEGLIGIBLE_GAP:.0%}. Take more draws, or to be "
            f"safe fit {again}"
        )

    @property
    def _doubts(self) -> list[str]:
        """The reasons to distrust the correction that a longer run would not remove."""
        doubts, effective, draws = [], self.effective_draws, self.weights.size
        if self.saturation > _MAX_SATURATION:
            doubts.append(f"the data occupy {self.saturation:.0%} of the atoms")
        elif self.peak_saturation > _MAX_SATURATION:
            doubts.append(f"some of them occupy {self.peak_saturation:.0%} of the atoms")
        # The index ignores the tail's size, so among nearly equal weights it measures only noise.
        if not self.pareto_k <= _MAX_PARETO_K and effective < _NEARLY_EQUAL_SHARE * draws:
            doubts.append(f"the importance weights have Pareto k = {self.pareto_k:.2f}")
        if effective < _MIN_EFFECTIVE_SHARE * draws:
            doubts.append(f"the weights amount to {effective:.0f} of {draws} draws")
        return doubts


def report_from_weights(
    log_weights: np.ndarray,
    clusters: np.ndarray,
    n: int | None,
    *,
    exact: bool,
    occupied: float | None = None,
    distinct: float = math.inf,
    sample_infinite: Callable[[], np.ndarray] | None = None,
) -> TruncationReport:
    """Only `distinct` of the draws differ. `sample_infinite` gives K under the infinite model.

    `occupied` says that a remainder stood beside the n atoms, and how many of those had rows.
    """
    weights, k = _smoothed(log_weights, clusters)
    mean, corrected = float(clusters.mean()), float((weights * clusters).sum())
    terms, effective = clusters.size * weights * (clusters - corrected), 1 / (weights**2).sum()
    size = min(_effective_size(clusters), distinct)
    report = TruncationReport(
        n=n,
        reliable=True,
        pareto_k=k,
        saturation=(occupied or mean) / (n or math.inf),
        effective_draws=float(effective),
        num_clusters=mean,
        corrected_num_clusters=corrected,
        corrected_error=_standard_error(terms, distinct),
        suggested_n=n,
        weights=weights,
        exact=exact,
        independent_draws=float(effective * size / clusters.size),
        gap_error=_standard_error(terms - clusters, distinct),
        peak_saturation=float(np.quantile(clusters, 0.99)) / n if n and occupied is None else 0.0,
    )
    if n and (report._doubts or not report.independent_draws >= LEAST_EFFECTIVE_DRAWS):
        report = replace(report, reliable=False)
    infinite = None if report.reliable or sample_infinite is None else sample_infinite()
    if infinite is not None:
        # A few draws may show too little spread.
        spread = clusters.std() if size >= 20 else max(clusters.std(), infinite.std())
        report = replace(
            report,
            infinite_draws=infinite,
            corrected_num_clusters=float(infinite.mean()),
            corrected_error=(error := _standard_error(infinite)),
            gap_error=math.hypot(error, spread / math.sqrt(size)),
        )
    if occupied is not None:
        report = replace(report, n=None, suggested_n=None, atoms=n, suggested_atoms=n)
    if n is None or report.verdict == "large enough":
        return report
    counts = clusters if infinite is None else infinite
    if occupied is None:
        return replace(report, suggested_n=more_atoms(n, 2 * counts))
    return replace(report, suggested_atoms=more_atoms(n, counts))


def more_atoms(atoms: int, clusters: np.ndarray) -> int:
    return max(2 * atoms, math.ceil(2 * np.quantile(clusters, 0.95)))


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


def _effective_size(draws: np.ndarray) -> float:
    if draws.shape[1] < 4:
        return len(draws)
    if np.ptp(draws) < 1e-9:
        return draws.size
    return min(mean_ess(draws), draws.size)


def _standard_error(terms: np.ndarray, distinct: float = math.inf) -> float:
    return float(terms.std() / np.sqrt(min(_effective_size(terms), distinct)))
