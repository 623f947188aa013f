"""A site of weights as a guide sees it: stages of independent draws, and the value they make."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Real, Shape
from numpyro_crm._runtime.given import Message
from numpyro_crm._runtime.pytree import Pytree
from numpyro_crm._runtime.upstream import wrappers_of
from numpyro_crm.constructions.mapped import Draw, Mapped
from numpyro_crm.constructions.normalized import Normalized
from numpyro_crm.constructions.seen import SeenWeights
from numpyro_crm.distributions.log_space import LogSpace
from numpyro_crm.distributions.standardized import Standardized


def has_weights(site: Message) -> bool:
    """Seen atoms have no prior to follow, so they are like any other site."""
    law = _outside_logs(wrappers_of(site["fn"])[-1])
    return isinstance(law, Mapped | Standardized) and not isinstance(law, SeenWeights)


class WeightSite(Pytree):
    """A `Mapped` law or its `LogSpace`, or one stage that `NonCenteredReparam` has made a site.

    Attributes:
        shapes: That of each stage.
        has_atoms: Whether the last axis of a stage is that of one measure's atoms.
    """

    def __init__(self, site: Message) -> None:
        self.law = wrappers_of(site["fn"])[-1]
        shape = site["fn"].shape(site["kwargs"]["sample_shape"])
        self.shapes: dict[str, Shape]
        if isinstance(self.law, Standardized):
            self.shapes = {"sizes": shape}
            self.has_atoms = bool(site["fn"].event_dim)
        else:
            batch_shape = shape[: len(shape) - self.law.event_dim]
            stages = self._mapped.weights.stages
            self.shapes = {stage: (*batch_shape, *event) for stage, event in stages.items()}
            self.has_atoms = bool(self.law.event_dim)

    @property
    def _mapped(self) -> Any:
        return _outside_logs(self.law)

    @property
    def is_shares(self) -> bool:
        return isinstance(self._mapped, Normalized)

    @property
    def log_remainder(self) -> Real:
        """Of the weight that the shares hold beside the atoms', with a last axis."""
        has_remainder = self.is_shares and self._mapped.has_remainder
        return self._mapped.weights.log_remainder[..., None] if has_remainder else -jnp.inf

    def log_weights(self, draw: Draw) -> Array:
        if isinstance(self.law, Standardized):
            return draw("sizes", self.law.law)
        return self._mapped.weights.generate(draw)[0]

    def value(self, log_w: Array) -> Array:
        if isinstance(self.law, Standardized):
            return self.law.from_log_weight(log_w)
        return self._mapped.value_at(log_w, logs=isinstance(self.law, LogSpace))


def _outside_logs(law: Any) -> Any:
    return law.base_dist if isinstance(law, LogSpace) else law
