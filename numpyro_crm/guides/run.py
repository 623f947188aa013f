"""One run of a model as its own guide."""

import math

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Delta

from numpyro_crm._runtime.dependence import is_continuous, is_latent
from numpyro_crm._runtime.given import Message
from numpyro_crm._runtime.upstream import scan_index
from numpyro_crm.guides.noise import Noise
from numpyro_crm.guides.normal_factor import Points, correlated, independent, on_support
from numpyro_crm.guides.prototype import HYPERPARAMETERS, Prototype
from numpyro_crm.guides.weight_factor import Parameters, draw_weights
from numpyro_crm.guides.weight_site import has_weights


class GuideRun(handlers.substitute):
    """Gives each continuous latent site a draw of its factor, and hides the model's other sites.

    It is a `substitute`, since `scan` and `cond` apply those inside their bodies.
    """

    def __init__(
        self, prototype: Prototype, parameters: dict[str, Parameters], noise: Noise, is_scored: bool
    ) -> None:
        super().__init__(substitute_fn=self._draw)
        self.latent: dict[str, Array] = {}
        self.deterministic: dict[str, Array] = {}
        self._parameters = parameters
        self._names = list(parameters)
        self._noise = noise
        self._subsamples: dict[str, Array] = {}
        self._mask = numpyro.get_mask if is_scored else lambda: None
        self._points: dict[str, Points] = {}
        self._deviations = jnp.zeros(0)
        if prototype.hyperparameters:
            self._draw_hyperparameters(prototype)

    def __enter__(self) -> "GuideRun":
        super().__enter__()
        return self

    def process_message(self, msg: Message) -> None:
        super().process_message(msg)
        is_ours = msg["type"] == "sample" and is_continuous(msg)
        if msg["type"] in ("sample", "deterministic", "control_flow") and not is_ours:
            msg["stop"] = True
            if msg["value"] is None and msg["kwargs"]["rng_key"] is None:
                msg["kwargs"]["rng_key"] = numpyro.prng_key()

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] == "plate" and len(msg["value"]) != msg["args"][0]:
            self._subsamples[msg["name"]] = msg["value"]
        elif msg["type"] == "deterministic":
            self.deterministic[msg["name"]] = msg["value"]
        elif is_continuous(msg):
            self.latent[msg["name"]] = msg["value"]

    def _noise_of(self, name: str, step: Array | int = 0) -> Noise:
        return Noise(self._noise.key, step).part(self._names.index(name), len(self._names))

    def _draw_hyperparameters(self, prototype: Prototype) -> None:
        parameters = self._parameters[HYPERPARAMETERS]
        normal = self._noise_of(HYPERPARAMETERS).part(0, 4).normal(parameters["loc"].shape)
        points, start = correlated(**parameters, normal=normal), 0
        self._deviations = points.values - jax.lax.stop_gradient(parameters["loc"])
        for name, shape in prototype.hyperparameters.items():
            own = slice(start, start := start + math.prod(shape))
            self._points[name] = Points(*(x[own].reshape(shape) for x in points))

    def _draw(self, site: Message) -> Array | None:
        if not is_latent(site):
            return None
        name, step = site["name"], scan_index(site)
        if name in self._points:
            value, log_density = on_support(site, self._points[name])
        elif name in self._parameters:
            parameters = self._own_parameters(site)
            noise = self._noise_of(name, 0 if step is None else step)
            if has_weights(site):
                value, log_density = draw_weights(site, parameters, self._deviations, noise)
            else:
                normal = noise.part(0, 4).normal(parameters["loc"].shape)
                value, log_density = on_support(site, independent(**parameters, normal=normal))
        else:
            return None
        if (mask := self._mask()) is not None:
            log_density = jnp.where(mask, log_density, 0.0)
        site["fn"] = Delta(value, log_density, site["fn"].event_dim, validate_args=False)
        site["kwargs"]["sample_shape"] = ()
        return value

    def _own_parameters(self, site: Message) -> Parameters:
        """Those of this step of a `scan`, and of this subsample."""
        parameters, step = self._parameters[site["name"]], scan_index(site)
        if step is not None:
            parameters = {name: x[step] for name, x in parameters.items()}
        for frame in site["cond_indep_stack"]:
            if frame.name in self._subsamples:
                rows, axis = self._subsamples[frame.name], len(site["fn"].batch_shape) + frame.dim
                parameters = {name: jnp.take(x, rows, axis) for name, x in parameters.items()}
        return parameters
