"""What the cards of an Abaqus input file define, by the file's own labels."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fe2._meshing.readers.abaqus_cards import Card, Line
from fe2._meshing.readers.raw import SUPPORTED
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import InputError, warn

# By the element's type, whose group is its number of nodes.
_DIMENSIONS = {
    re.compile(r"T[23]D([23])H?"): 1,
    re.compile(r"(?:CP[SE]|M3D)([34689])[A-Z]*"): 2,
    re.compile(r"C3D(4|8|10|20|27)[A-Z]*"): 3,
}
_UNSUPPORTED = {
    "C3D(6|15)": "wedge",
    "C3D5": "pyramid",
    "S[C3-9T]": "shell",
    "B[23]|PIPE": "beam",
    "CAX": "axisymmetric",
    "COH": "cohesive",
}

type Label = tuple[str, int]
"""The instance (empty outside an assembly) and the number in it."""
type Labels = dict[Label, None]
"""In their order, and each once."""


class Member(NamedTuple):
    """An element: its line in the file, its type such as CPS4, and its nodes."""

    where: str
    kind: str
    dimension: int
    nodes: list[Label]


@dataclass
class Model:
    """Sets are by their name in lower case, and `spelling` has it as given."""

    nodes: dict[Label, list[float]] = field(default_factory=dict)
    elements: dict[Label, Member] = field(default_factory=dict)
    sets: dict[str, dict[str, Labels]] = field(default_factory=lambda: {"nset": {}, "elset": {}})
    spelling: dict[str, str] = field(default_factory=dict)
    positions: dict[str, Card] = field(default_factory=dict)  # each instance's own card

    def add_to_set(self, kind: str, name: str, instance: str, labels: Iterable[Label]) -> None:
        name = f"{instance}.{name}" if instance else name
        self.spelling.setdefault(name.lower(), name)
        self.sets[kind].setdefault(name.lower(), {}).update(dict.fromkeys(labels))

    def members(self, kind: str, entry: str, instance: str, where: str) -> list[Label]:
        """What a data entry means: a number or a set, perhaps after `INSTANCE.`"""
        prefix, _, last = entry.lower().rpartition(".")
        for name in (f"{instance}.{entry.lower()}", entry.lower()):
            if name in self.sets[kind] and not entry.isdecimal():
                return list(self.sets[kind][name])
        if last.isdecimal() and len(last) < 20:
            return [(prefix or instance, int(last))]
        raise InputError(f"{where}: there is no {kind} '{entry}'")

    def set_names(self, kind: str, instances: list[str]) -> dict[str, str]:
        """By their keys. A set whose name is unique goes without its instance's."""
        uses = Counter(key.rpartition(".")[2] for key in self.sets[kind])
        names = {}
        for key in self.sets[kind]:
            instance, _, name = self.spelling[key].partition(".")
            is_unique = instance in instances and uses[key.rpartition(".")[2]] == 1
            names[key] = name if is_unique else self.spelling[key]
        return names

    def add_nodes(self, card: Card, instance: str) -> None:
        system = card.options.get("system", "r").lower()[:1]
        if system not in ("r", "c", "s"):  # rectangular, cylindrical or spherical
            raise InputError(f"{card.where}: system must be R, C or S")
        labels = []
        for line in card.lines():
            label = instance, line.numbers(int, line.cells[:1])[0]
            x, y, z = [*line.numbers(float, line.cells[1:4]), 0.0, 0.0, 0.0][:3]
            if system == "s":
                x, z = _from_polar(x, z)
            if system != "r":
                x, y = _from_polar(x, y)
            if self.nodes.setdefault(label, [x, y, z]) != [x, y, z]:
                raise InputError(f"{line.where}: node {label[1]} is defined twice, at two places")
            labels.append(label)
        if card.options.get("nset"):
            self.add_to_set("nset", card.options["nset"], instance, labels)

    def add_elements(self, card: Card, instance: str) -> None:
        kind = card.option("type").upper()
        dimension, node_count = _element_type(kind, card.where)
        labels = []
        numbers: list[int] = []  # an element's and its nodes', which may take several lines
        for line in card.lines():
            if not numbers:
                where = line.where
            numbers += line.numbers(int)
            if len(numbers) > 1 + node_count:
                break
            if len(numbers) == 1 + node_count:
                label, *nodes = [(instance, number) for number in numbers]
                element = Member(where, kind, dimension, nodes)
                if self.elements.setdefault(label, element).nodes != nodes:
                    raise InputError(f"{where}: element {label[1]} is defined twice, differently")
                labels.append(label)
                numbers = []
        if numbers:
            raise InputError(
                f"{where}: a {kind} element needs {node_count} nodes; is the file truncated?"
            )
        if card.options.get("elset"):
            self.add_to_set("elset", card.options["elset"], instance, labels)

    def add_set(self, card: Card, instance: str) -> None:
        kind = card.keyword
        name = card.option(kind)
        source = card.options.get("instance", instance).lower()
        known = self.nodes if kind == "nset" else self.elements
        self.add_to_set(kind, name, instance, ())
        if kind == "nset" and "elset" in card.options:
            for label in self.members("elset", card.options["elset"], source, card.where):
                if label in self.elements:
                    self.add_to_set(kind, name, instance, self.elements[label].nodes)
        for line in card.lines():
            if "generate" in card.options:  # a range may have gaps
                labels = list(_within(_range(line), source, known))
                missing = [] if labels else [(source, _range(line).start)]
            else:
                entries = filter(None, line.cells)
                labels = [
                    m for entry in entries for m in self.members(kind, entry, source, line.where)
                ]
                missing = [label for label in labels if label not in known]
            if missing:
                number = ".".join(map(str, missing[0])).lstrip(".")
                warn(f"{line.where}: the set '{name}' lists {number}, which does not exist")
            self.add_to_set(kind, name, instance, filter(known.__contains__, labels))

    def position_instance(self, card: Card) -> None:
        """Move its nodes from their part's coordinates to the assembly's."""
        instance = card.option("name").lower()
        self.positions[instance] = card
        labels = [label for label in self.nodes if label[0] == instance]
        points = np.array([self.nodes[label] for label in labels]).reshape(-1, 3)
        self.nodes.update(zip(labels, self.placed(instance, points).tolist(), strict=True))

    def placed(self, instance: str, in_part: Floats) -> Floats:
        """Points [..., 3] of a part, in the assembly.

        An instance's lines are a translation, then two points of an axis and an angle about it.
        """
        points = in_part.reshape(-1, 3).copy()
        for line in self.positions[instance].lines() if instance in self.positions else ():
            values = np.array(line.numbers(float))
            if len(values) <= 3:
                points[:, : len(values)] += values
            elif len(values) == 7 and np.linalg.norm(axis := values[3:6] - values[:3]):
                from scipy.spatial.transform import Rotation  # slow to load, and rarely needed

                turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * values[6], degrees=True)
                points = turn.apply(points - values[:3]) + values[:3]
            else:
                raise InputError(f"{line.where}: expected a translation or a rotation")
        return points.reshape(in_part.shape)


def _from_polar(radius: float, degrees: float) -> tuple[float, float]:
    return radius * math.cos(math.radians(degrees)), radius * math.sin(math.radians(degrees))


def _element_type(kind: str, where: str) -> tuple[int, int]:
    """Its dimension, and its number of nodes."""
    for pattern, dimension in _DIMENSIONS.items():
        if match := pattern.fullmatch(kind):
            return dimension, int(match[1])
    family = next((f" ({n})" for start, n in _UNSUPPORTED.items() if re.match(start, kind)), "")
    raise InputError(
        f"{where}: {kind}{family} elements are not supported: {SUPPORTED} (CPS, CPE or C3D)"
    )


def _range(line: Line) -> range:
    first, last, step = [*line.numbers(int), 1, 1, 1][:3]
    if len(line.cells) < 2 or step < 1 or last < first:
        raise InputError(f"{line.where}: generate needs a first and a last number, and a step")
    return range(first, last + 1, step)


def _within(numbers: range, instance: str, known: Iterable[Label]) -> Iterator[Label]:
    """Goes through the shorter of the two, so that a huge range takes no time."""
    if (numbers.stop - numbers.start) // numbers.step < 1000:
        return (label for number in numbers if (label := (instance, number)) in known)
    return (label for label in known if label[0] == instance and label[1] in numbers)
