"""Any NumPyro prior on an atom, and any likelihood."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpyro
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.infer.util import log_density
from numpyro.primitives import Messenger

from numpyro_crm.mixture.families.family import Atoms, Family, Site


class _LatentValues(Messenger):
    """Collects the latent sites under their own names, before a `scope` outside changes them."""

    def __enter__(self) -> Atoms:
        self.atoms: Atoms = {}
        self.names: dict[int, str] = {}
        super().__enter__()
        return self.atoms

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and not msg["is_observed"]:
            self.names[id(msg)] = msg["name"]

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if id(msg) in self.names:
            self.atoms[self.names.pop(id(msg))] = msg["value"]


class GeneralFamily(Family):
    def __init__(self, prior: Any, kernel: Callable[..., Distribution]) -> None:
        self.prior, self.kernel = prior, kernel

    @property
    def has_user_code(self) -> bool:
        return True

    def run_user_code(self) -> Any:
        atom = self.feasible_atom()
        with handlers.block():
            log_prior, trace = log_density(self.sample_atoms, (numpyro.sample,), {}, atom)
        law = self.likelihood(atom)
        value = law.support.feasible_like(jnp.zeros(law.shape()))
        sites = {name: (site["value"], site.get("fn")) for name, site in trace.items()}
        return log_prior, sites, law, law.log_prob(value.astype(int) if law.is_discrete else value)

    def sample_atoms(self, site: Site) -> Atoms:
        if isinstance(self.prior, Distribution):
            return {"atom": site("atom", self.prior.to_event())}
        if isinstance(self.prior, dict):
            return {name: site(name, law.to_event()) for name, law in self.prior.items()}
        with _LatentValues() as atoms:
            self.prior()
        return atoms

    def likelihood(self, atoms: Atoms, covariates: Any = None) -> Distribution:
        if isinstance(self.prior, Distribution):
            atom = atoms["atom"]
        elif isinstance(self.prior, dict):
            atom = atoms
        else:
            atom = handlers.block(handlers.substitute(self.prior, atoms))()
        return self.kernel(**atom) if isinstance(atom, Mapping) else self.kernel(atom)
