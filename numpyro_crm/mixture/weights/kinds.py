"""The three kinds of mixing weights: n atoms, infinitely many, or some atoms and a remainder."""

from collections.abc import Callable
from dataclasses import dataclass

from numpyro_crm._runtime.checks import whole_number


@dataclass(frozen=True)
class Finite:
    """n iid weights, which are the whole measure."""

    n: int
    has_remainder = False
    atoms = None

    @property
    def held(self) -> int:
        return self.n

    @property
    def argument(self) -> str:
        return f"n={self.n}"

    def remedy(self, clusters: int) -> str:
        return f"Fit again with n={max(4 * self.n, 2 * clusters)} or more, or with n=None"

    def room(self, otherwise: int) -> int:
        """The most clusters that a partition can have, if the kind itself sets a limit."""
        return self.n

    def holding(self, atoms: int) -> "Finite":
        return self

    def bounded(self, choose_atoms: Callable[[], int]) -> "Finite":
        return self

    def for_gibbs(self) -> "Finite":
        return self


class _Unlimited:
    n = None
    has_remainder = True

    def room(self, otherwise: int) -> int:
        return otherwise

    def holding(self, atoms: int) -> "WithRemainder":
        return WithRemainder(atoms)

    def for_gibbs(self) -> "Infinite":
        """With the atoms integrated out, there is no need to hold any."""
        return Infinite()


@dataclass(frozen=True)
class Infinite(_Unlimited):
    """The whole process. A draw has its occupied atoms, a few more, and the weight of the rest."""

    atoms = None

    @property
    def held(self) -> int:
        raise TypeError("The infinite mixture holds no fixed number of atoms.")

    def bounded(self, choose_atoms: Callable[[], int]) -> "WithRemainder":
        """The kind that a NumPyro model can hold."""
        return WithRemainder(choose_atoms())


@dataclass(frozen=True)
class WithRemainder(_Unlimited):
    """The infinite mixture, approximated by iid weights and the mean mass of all the others."""

    atoms: int

    @property
    def held(self) -> int:
        return self.atoms

    @property
    def argument(self) -> str:
        return f"atoms={self.atoms}"

    def remedy(self, clusters: int) -> str:
        return f"Fit again with atoms={2 * max(self.atoms, clusters)} or more"

    def bounded(self, choose_atoms: Callable[[], int]) -> "WithRemainder":
        return self


WeightKind = Finite | Infinite | WithRemainder


def kind_of(n: int | None, atoms: int | None = None) -> WeightKind:
    """From the arguments of `NGGPMixture`."""
    if n is None:
        return Infinite() if atoms is None else WithRemainder(whole_number("atoms", atoms))
    if atoms is not None:
        raise ValueError(f"atoms is for the infinite model: give n=None, and not n={n}.")
    return Finite(whole_number("n", n))
