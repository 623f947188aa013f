"""Log-space special functions, quadrature, root finding and random draws."""

import sys


def _reattach_numpyro_modules() -> None:
    """Undo the damage of importing a part of NumPyro while ArviZ 1.x holds it as a lazy module.

    That runs the subpackage's `__init__` twice, and the second copy lacks its submodules, so that
    `numpyro.factor` and every site with a transform fail.
    """
    import numpyro.distributions  # noqa: F401

    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        if name.startswith("numpyro.") and parent in sys.modules:
            vars(sys.modules[parent]).setdefault(child, module)


_reattach_numpyro_modules()
