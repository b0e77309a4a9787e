"""The one interface of laws, cells and networks."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fe2._materials.calling import respond, virgin_state
from fe2._materials.step import INSTANT, Step
from fe2._materials.traits import Traits
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import InputError

type State = dict[str, NDArray[Any]]
"""Named arrays, each with one leading entry per point."""

HYPOTHESES = ("plane_stress", "plane_strain", "3d")
# These only hold for the `update` that they were written for.
_CLAIMS = ("traits", "stays_elastic", "output_fields", "thickness_strain", "_create_points")


class Response(NamedTuple):
    """What `Material.update` returns for n points.

    Attributes
    ----------
    stress
        [n, 3]
    tangent
        [n, 3, 3], the derivative of the stress by the strain.
    state
        At the end of the step.
    """

    stress: Floats
    tangent: Floats
    state: State


class Material(ABC):
    """A batch of material points. Subclass it to bring your own.

    Strain is `[eps_xx, eps_yy, gamma_xy]`, with engineering shear; stress is
    `[sig_xx, sig_yy, sig_xy]`. With `hypothesis = "3d"`, every 3 below is a 6, in the order
    `xx, yy, zz, xy, xz, yz`.

    Attributes
    ----------
    hypothesis
        `"plane_stress"`, `"plane_strain"` or `"3d"`.
    traits
        What solvers may assume of it. By default, nothing.
    needs
        `"time"`, `"temperature"` or both, if a run without them must be refused.
    """

    hypothesis: str = "plane_stress"
    traits: Any = Traits()
    needs: tuple[str, ...] = ()
    _kinematics: str | None = None  # "small" or "finite", if it is made for only that
    _is_hyperelastic = False
    _caution_at_finite_strain: str | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        """A class with an `update` of its own does not inherit claims about another one."""
        super().__init_subclass__(**options)
        for name in _CLAIMS:
            if _depth_of(cls, name) > _depth_of(cls, "update"):
                setattr(cls, name, vars(Material)[name])

    def initial_state(self, count: int) -> State:
        """The state of `count` points that were never loaded."""
        return {}

    @abstractmethod
    def update(self, strain: Floats, state: State) -> Response:
        """The response one step after `state`.

        A law that needs the time or the temperature takes a third argument named `step`, an
        `fe2.Step`.

        Parameters
        ----------
        strain
            [n, 3], the total strain at the end of the step.
        state
            At its start. It is left as it was: a solver commits by keeping the new one.

        Raises
        ------
        ConvergenceError
            To make the solver cut its step.
        """

    @cached_property
    def elastic_stiffness(self) -> Floats:
        """The tangent [3, 3] before any load."""
        return initial_tangent(self)

    @property
    def symmetric(self) -> bool:
        """Whether the tangent is known to be symmetric. Solvers go by `traits`."""
        return vars(self).get("symmetric", self.traits.symmetric)

    @symmetric.setter
    def symmetric(self, value: bool) -> None:
        vars(self)["symmetric"] = value

    def describe(self) -> dict[str, Any]:
        """What defines this material, as JSON data. Checkpoints and models are matched by it."""
        plain = {k: v for k, v in vars(self).items() if isinstance(v, int | float | str)}
        return {"type": type(self).__qualname__, **plain}

    def stays_elastic(self, strain: Floats, state: State) -> bool:
        """Whether `update` would keep the state of all these points.

        It is only asked of a material with an `elastic_range`. Override it with a quicker test.
        """
        new_state = respond(self, strain, state)[2]
        return all(np.array_equal(new_state[key], values) for key, values in state.items())

    def output_fields(self, stress: Floats, state: State) -> State:
        """What the results show of points after a step, besides their strain and stress.

        Returns
        -------
        dict
            One number a point for each name; by default, the state's scalars. In plane strain,
            the von Mises stress needs `sig_zz`. Leave out what is not known.
        """
        count = len(stress)
        if not state:
            return {"equivalent_plastic_strain": np.zeros(count)}
        return {
            name: values.reshape(count)
            for name, values in state.items()
            if values.shape[1:] in ((), (1,)) and values.dtype.kind in "fiub"
        }

    def thickness_strain(self, stress: Floats, state: State, rise: float) -> Floats:
        """The strain along z of points in plane stress, which the Cauchy stress needs.

        Parameters
        ----------
        stress, state
            After a step.
        rise
            Of the temperature, since the start.

        Returns
        -------
        ndarray
            [n], with NaN if it is not known, which is the default.
        """
        return np.full(len(stress), np.nan)

    def _constituents(self) -> list["Material"]:
        """The materials that this one is made of."""
        return []

    def _create_points(self, count: int, tolerance: float, scheme: str) -> Any:
        """`MaterialPoints` that are quicker than calls of `update`, if there are such."""
        return None


def _depth_of(cls: type, name: str) -> int:
    """How far up among its bases a class finds this attribute."""
    return next(depth for depth, base in enumerate(cls.__mro__) if name in vars(base))


def initial_tangent(material: Material) -> Floats:
    """By `update` itself, whatever `elastic_stiffness` a subclass has inherited."""
    no_strain = np.zeros((1, strain_size(material)))
    return np.array(respond(material, no_strain, virgin_state(material, 1))[1][0])


def strain_size(material: Material) -> int:
    """The number of components of strain and stress: 3 in the plane, and 6 in 3D."""
    return 6 if material.hypothesis == "3d" else 3


def constituents_of(material: Material) -> list[Material]:
    return material._constituents()  # noqa: SLF001


def laws_in(material: Material) -> list[Material]:
    """The innermost materials, through all cells and wrappers."""
    return [law for part in constituents_of(material) for law in laws_in(part)] or [material]


def needs_of(material: Material) -> set[str]:
    """Which of time and temperature any part of a material needs.

    Parameters
    ----------
    material
        A law, a cell, or any other.

    Returns
    -------
    A set with `"time"`, `"temperature"`, both or neither.
    """
    return set(material.needs).union(*map(needs_of, constituents_of(material)))


def is_elastic(material: Material) -> bool:
    """Whether all its laws are linear, whatever cells or thermal strains are around them."""
    return all(law.traits.linear for law in laws_in(material))


def is_hyperelastic(material: Material) -> bool:
    """Whether it is such a law, whatever is wrapped around it."""
    return all(law._is_hyperelastic for law in laws_in(material))  # noqa: SLF001


def given_step(material: Material, step: Step | None) -> Step:
    """For a direct call of `update`, which may leave the step out."""
    if step is None and (needs := needs_of(material)):
        raise InputError(
            f"this material needs the {' and the '.join(sorted(needs))}: give `update` an fe2.Step"
        )
    return INSTANT if step is None else step


def largest_modulus(material: Material) -> float:
    """Of any law in it. That sets the round-off in its stress."""
    return max(float(np.abs(law.elastic_stiffness).max()) for law in laws_in(material))


def round_off_strain(material: Material) -> float:
    """A strain that adds to that round-off: a hyperelastic law works with 1 + strain."""
    return float(any(map(is_hyperelastic, laws_in(material))))


def strain_batch(strain: ArrayLike, state: State, size: int) -> Floats:
    """Strain in the layout that the kernels trust."""
    batch = np.ascontiguousarray(strain, dtype=np.float64)
    if batch.ndim != 2 or batch.shape[1] != size:
        raise InputError(f"strain must have the shape (n, {size}), not {batch.shape}")
    for values in state.values():
        if len(values) != len(batch):
            raise InputError(f"there are {len(batch)} strains, but states for {len(values)} points")
    return batch
