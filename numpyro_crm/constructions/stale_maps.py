"""Refusals of the tools that would keep a site's map while the parameters behind it move."""

from collections.abc import Callable
from typing import Any

from numpyro.distributions import constraints

from numpyro_crm._runtime.callers import Survey
from numpyro_crm._runtime.dependence import unknowns_behind
from numpyro_crm._runtime.given import Message

_OWN_SITES = "wrap the model in numpyro_crm.noncentered, which makes the coordinates sites"


def check_survey(look: Survey, probe: Callable[[Message], Any]) -> None:
    """`probe` applies a site's map to fixed coordinates."""
    name = look.site["name"]
    is_hidden = isinstance(look.site["fn"].support, constraints.independent)
    if not (look.keeper or look.is_gibbs or is_hidden):
        return
    read = unknowns_behind(look.model, lambda trace: {name: probe(trace[name])})[name]
    if look.keeper and read:
        raise ValueError(_of_keeper(look.keeper, name, list(read)))
    latent = [other for other, kind in read.items() if kind == "sample"]
    if look.is_gibbs and latent:
        raise ValueError(
            f"The law of site {name!r} depends on {_listed(latent)}, and NumPyro's Gibbs kernels "
            f"cannot follow its coordinates. To use them, {_OWN_SITES}."
        )
    if is_hidden and latent:
        raise ValueError(
            f"Site {name!r} borrows the support of a law that depends on {_listed(latent)}, and "
            "NumPyro would not see it move. Give that law centered=True."
        )


def _of_keeper(keeper: str, name: str, read: list[str]) -> str:
    problem = (
        f"{keeper} cannot fit site {name!r}: its law depends on {_listed(read)}, and it would keep "
        "the site's coordinates as they are at the start."
    )
    if "HMCECS" in keeper:
        return f"{problem} Leave the proxy out, or {_OWN_SITES}."
    return f"{problem} Use numpyro_crm.AutoConjugate(model) for the guide."


def _listed(names: list[str]) -> str:
    return " and ".join(map(repr, names))
