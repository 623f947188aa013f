"""The special cases of the exponentially tilted generalized BFRY law."""

from numpyro.distributions import constraints

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.checks import in_range
from numpyro_crm.distributions.etgbfry import ETGBFRY


class ETBFRY(ETGBFRY):
    r"""The exponentially tilted BFRY distribution: `ETGBFRY` with $\kappa = 1$.

    $$p(w) = \frac{\sigma\, w^{-1-\sigma} e^{-\tau w} (1 - e^{-t w})}
                  {\Gamma(1-\sigma)\, ((t+\tau)^\sigma - \tau^\sigma)}$$

    Args:
        sigma: $\sigma < 1$.
        t: $t > 0$.
        tau: $\tau \ge 0$. $\tau = 0$ needs $\sigma > 0$.
        log_t: $\log t$, in place of `t`.
    """

    arg_constraints = {
        "sigma": constraints.less_than(1.0),
        "log_t": constraints.real,
        "tau": constraints.nonnegative,
    }
    reparametrized_params = list(arg_constraints)

    def __init__(
        self,
        sigma: Real,
        t: Real | None = None,
        tau: Real = 1.0,
        *,
        log_t: Real | None = None,
        validate_args: bool | None = None,
    ) -> None:
        sigma = in_range("sigma", sigma, high=1.0)
        super().__init__(1.0, sigma, t, tau, log_t=log_t, validate_args=validate_args)


class GBFRY(ETGBFRY):
    r"""The generalized BFRY distribution: `ETGBFRY` with $t = 1$ and $\tau = 0$.

    $$p(w) = \frac{\sigma\, w^{-1-\sigma}\, \gamma(\kappa, w)}{\Gamma(\kappa-\sigma)}$$

    Args:
        kappa: $\kappa > \sigma$.
        sigma: $0 < \sigma < 1$. The mean is infinite.
    """

    arg_constraints = {"kappa": constraints.positive, "sigma": constraints.open_interval(0.0, 1.0)}
    reparametrized_params = list(arg_constraints)

    def __init__(self, kappa: Real, sigma: Real, *, validate_args: bool | None = None) -> None:
        sigma = in_range("sigma", sigma, 0.0, 1.0)
        super().__init__(kappa, sigma, 1.0, 0.0, validate_args=validate_args)


class BFRY(GBFRY):
    r"""The distribution of Bertoin, Fujita, Roynette and Yor: `GBFRY` with $\kappa = 1$.

    $$p(w) = \frac{\sigma\, w^{-1-\sigma} (1 - e^{-w})}{\Gamma(1-\sigma)}$$

    Args:
        sigma: $0 < \sigma < 1$. The mean is infinite.
    """

    arg_constraints = {"sigma": constraints.open_interval(0.0, 1.0)}
    reparametrized_params = list(arg_constraints)

    def __init__(self, sigma: Real, *, validate_args: bool | None = None) -> None:
        super().__init__(1.0, sigma, validate_args=validate_args)
