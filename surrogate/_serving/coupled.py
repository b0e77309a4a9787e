"""The coupled network for members of its family, a step at a time."""

from pathlib import Path
from typing import Any

import numpy as np

from fe2 import InputError
from fe2.plugins import Routine
from surrogate._coupled.equilibrium import step
from surrogate._data.polynomials import exponents, terms
from surrogate._data.ranges import Ranges
from surrogate._networks.coupled import Constants, Design, stiffness_roots
from surrogate._serving.material import Step, Stepper
from surrogate._types import Arrays, Floats, Indices

_MOST_CUTS = 5


class CoupledStepper(Stepper):
    """A point's state is that of its blocks, as `_coupled/blocks.py` lays it out.

    The network has learned its elastic stiffness, so it does not use the one that it is given.
    `descriptors` may have a row for each of several members.
    """

    @staticmethod
    def weight_names(descriptors: int) -> list[str]:
        return ["maps", "laws", "stiffness", "energy_scale"]

    def __init__(
        self,
        weights: Arrays,
        options: dict[str, Any],
        descriptors: Floats,
        stiffness: object = None,
    ) -> None:
        self._design = design = Design.of(options)
        self.symmetric = design.symmetric
        self._weights, self._options, self._descriptors = weights, options, descriptors
        self._ranges = Ranges(**options["ranges"])
        coordinates = self._ranges.coordinates(np.atleast_2d(descriptors))
        constants = Constants(design, weights, terms(coordinates, options["degree"]))
        self._maps = constants.maps
        self._laws = constants.laws
        stiffness_terms = terms(coordinates, options["stiffness_degree"])
        self._scale = float(weights["energy_scale"])
        self._roots = stiffness_roots(weights["stiffness"], stiffness_terms) / self._scale

    def initial_state(self, count: int) -> Floats:
        return np.zeros((count, self._design.units, self._design.states))

    def respond(self, strain: Floats, state: Floats, member: Indices | None = None) -> Step:
        """`member` says which one each point is; by default the first."""
        if state.shape[1:] != (self._design.units, self._design.states):
            raise InputError("this state belongs to another network")
        stress, tangent, new = step(
            np.ascontiguousarray(strain),
            np.ascontiguousarray(state),
            np.zeros(len(strain), np.int32) if member is None else member.astype(np.int32),
            self._maps,
            self._laws,
            self._roots,
            self._design.sizes,
        )
        return Step(self._scale**2 * stress, new, lambda: self._scale**2 * tangent)

    def routine(self, stress_unit: float) -> Routine:
        design, ranges = self._design, self._ranges
        degree = max(self._options["degree"], self._options["stiffness_degree"])
        flat = {
            name: self._weights[name].reshape(len(self._weights[name]), -1)
            for name in ("maps", "laws", "stiffness")
        }
        return Routine(
            "a coupled network",
            design.units * design.states,
            {
                "NHID": design.hidden,
                "ND": design.block_size,
                "NBLOCK": design.units,
                "NKEPT": design.states,
                "SCALES": [self._scale, stress_unit],
                "LEARNED": design.learned,
                "BYLOG": ranges.is_logarithmic,
                "MIDDLE": ranges.middle,
                "HALF": ranges.half_width,
                "POWERS": exponents(len(ranges.names), degree),
                "WMAPS": flat["maps"],
                "WLAWS": flat["laws"],
                "WROOT": flat["stiffness"],
            },
            Path(__file__).with_suffix(".f").read_text(),
            parameters=list(
                zip(ranges.names, self._descriptors, ranges.low, ranges.high, strict=True)
            ),
        )


def stress_along(
    weights: Arrays, options: dict[str, Any], descriptors: Floats, strain: Floats, cuts: int = 0
) -> Floats:
    """The stress along paths [paths, rows, components], each of which has its own member.

    A path on which a step fails is followed in smaller steps, as a run would cut it.
    """
    stepper = CoupledStepper(weights, options, descriptors)
    state = stepper.initial_state(len(strain))
    stress = np.zeros_like(strain)
    for row in range(1, strain.shape[1]):
        stress[:, row], state, _ = stepper.respond(strain[:, row], state, np.arange(len(strain)))
    failed = np.isnan(stress).any(axis=(1, 2))
    if failed.any() and cuts < _MOST_CUTS:
        twice = strain[failed].repeat(2, axis=1)
        halved = (twice[:, :-1] + twice[:, 1:]) / 2
        finer = stress_along(weights, options, descriptors[failed], halved, cuts + 1)
        stress[failed] = finer[:, ::2]
    return stress
