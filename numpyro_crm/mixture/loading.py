"""Opens a saved fit."""

import os

from numpyro_crm.mixture.fit import MixtureFit
from numpyro_crm.mixture.model import NGGPMixture
from numpyro_crm.mixture.results.fingerprint import MismatchError
from numpyro_crm.mixture.results.recipe import arguments_in
from numpyro_crm.mixture.results.restoring import Saved, restore


def load(path: str | os.PathLike[str], model: NGGPMixture | None = None) -> MixtureFit[NGGPMixture]:
    """Open a fit that `MixtureFit.save` wrote, or the netCDF file of its `to_arviz`.

    Args:
        path: The file.
        model: The mixture that was fitted. It is needed only if it holds your own laws or code, or
            if a release before 0.5.0 saved a model with priors of your choice.

    Raises:
        ValueError: If the model is needed or is not the one that was fitted, or the file lacks a
            part of the fit.
    """
    if model is not None:
        return MixtureFit.from_arviz(model, path)
    saved = Saved.read(path)
    needs_model = ValueError(
        f"{os.fspath(path)!r} does not hold all of its model. Build the model again, and pass it: "
        "load(path, model)."
    )
    if (recipe := saved.header["recipe"]) is None:
        raise needs_model
    make = NGGPMixture.pitman_yor if "discount" in recipe else NGGPMixture
    try:
        return MixtureFit(*restore(make(**arguments_in(recipe)), saved))
    except MismatchError as error:
        raise needs_model from error
