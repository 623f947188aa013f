"""The weights of the atoms that the data name."""

from jax import Array

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.checks import whole_number
from numpyro_crm._runtime.pytree import append_axis
from numpyro_crm.constructions.mapped import Mapped
from numpyro_crm.numerics.intervals import Interval
from numpyro_crm.processes.process import Process, check_process


class SeenWeights(Mapped):
    r"""The prior of the weights of $k$ atoms that the data name, such as the species seen.

    $$p(w) = \prod_{i=1}^k \rho(w_i)$$

    The unseen atoms have the law of the whole process, and your model must include the probability
    that the data missed them all. Write it with `laplace_exponent`, `expected_features` or
    `TotalMass`. Nothing is truncated.

    The law is improper, so it has no draws. The likelihood makes each weight's posterior proper.

    Args:
        process: The Lévy measure. It may have $\sigma < 0$.
        k: The number of atoms seen.
    """

    pytree_data_fields = ("process",)

    def __init__(self, process: Process, k: int, *, validate_args: bool | None = None) -> None:
        check_process(process)
        self.process = process
        self.centered = True
        event_shape = (whole_number("k", k, 0),)
        super().__init__(process.batch_shape, event_shape, validate_args=validate_args)

    @classmethod
    def infer_shapes(cls, process: Shape, k: int) -> tuple[Shape, Shape]:
        return process, (k,)

    @property
    def log_range(self) -> Interval:
        return append_axis(self.process.log_range)

    @property
    def has_rsample(self) -> bool:
        return False

    def log_prob_log(self, log_w: Array) -> Array:
        return append_axis(self.process).log_density_of_log(log_w).sum(-1)

    def sample_log(self, key: Array, sample_shape: Shape = ()) -> Array:
        # NumPyro's initialisation strategies expect this type of error from an improper law.
        raise NotImplementedError(
            "SeenWeights is improper, so it cannot be sampled. Fit the model by NUTS or SVI, and "
            "give Predictive the posterior's draws of this site. To simulate a whole measure from "
            "the prior, use IID(process, n) and its remainder, or TotalMass(process) for its sum."
        )
