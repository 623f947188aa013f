"""The one score of a clustering, under the user's model, with the hyperparameters fitted to it.

A single partition of overlapping clusters is far less probable than the mode that it lies in. So
the score estimates the mode's mass, by Besag's (1989) identity: the joint density of a state, over
the full conditionals of its labels, and over the posterior density of the base measure's scale.
"""

import math
from typing import NamedTuple

import numpy as np

from numpyro_crm.mixture.families.merges import LEAST_MARGIN, margin
from numpyro_crm.mixture.gibbs.chain import Chain, log_joints
from numpyro_crm.mixture.gibbs.plan import GIVEN_LABELS, Schedule, Trace
from numpyro_crm.mixture.search.leave_one_out import leave_one_out

ADAPTATION = 0.1
"""The rate at which step sizes adapt, in sweeps that are not for sampling."""
# The mean of so many draws of the hyperparameters has a third of the noise of one.
_DRAWS = 10


class Score(NamedTuple):
    evidence: float
    """The log joint probability of the data and of clusterings like this one."""
    predictive: float
    """The sum of the rows' log leave-one-out predictive densities."""
    parameters: int

    def margin(self, other: "Score") -> float:
        return margin(min(self.parameters, other.parameters))

    def is_matched_by(self, other: "Score") -> bool:
        """Whether the other's evidence is as high, but for the noise of the score itself."""
        return self.evidence - other.evidence < LEAST_MARGIN + math.sqrt(self.parameters / _DRAWS)

    def outweighs(self, other: "Score") -> bool:
        return self.evidence - other.evidence > self.margin(other)

    def outpredicts(self, other: "Score") -> bool:
        return self.predictive - other.predictive > self.margin(other)

    def beats(self, other: "Score") -> bool:
        """By both measures. Redundant clusters lower the first, and yet belong to the posterior."""
        return self.outweighs(other) and self.outpredicts(other)


def score(chain: Chain, draws: Trace | None = None) -> Score:
    """Of the chain's labels, which stay as they are. Its hyperparameters must be fitted to them.

    `draws` may hold some of those, given these labels.
    """
    trace = draws or chain.step(Schedule.of(_DRAWS, adaptation=ADAPTATION), GIVEN_LABELS)
    rows = chain.rows._replace(features=chain.family.with_all_open(chain.rows.features))
    predictive, conditional = leave_one_out(chain.state.formulas, chain.prior, chain.clusters, rows)
    chain.bound.check()
    sizes = chain.clusters.sizes[chain.clusters.slots[: trace.counts[-1]]]
    entropy = sum(
        part.base.log_occam_factor(vectors.mean(0), sizes)
        for part, vectors in chain.family.bases_by_part(trace.bases)
    )
    evidence = log_joints(chain.family, trace).mean() + entropy - conditional
    parameters = len(sizes) * chain.family.atom_size + len(chain.formulas.base)
    return Score(float(evidence), predictive, parameters)


def variation_of_information(first: np.ndarray, second: np.ndarray) -> float:
    def entropy(labels: np.ndarray) -> float:
        shares = np.unique(labels, return_counts=True)[1] / len(labels)
        return float(-shares @ np.log(shares))

    return 2 * entropy(first * (second.max() + 1) + second) - entropy(first) - entropy(second)
