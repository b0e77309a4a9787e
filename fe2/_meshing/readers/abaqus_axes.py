"""An Abaqus file's `*ORIENTATION`s and `*DISTRIBUTION`s, as cell data."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from fe2._materials.local_axes import AXES_DATA
from fe2._meshing.readers.abaqus_cards import Card, Line
from fe2._meshing.readers.abaqus_model import Label, Model
from fe2._meshing.readers.abaqus_words import spelt_out
from fe2._meshing.readers.raw import CellArray
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import InputError, warn

_SYSTEMS = ("rectangular", "zrectangular", "cylindrical", "spherical")
_DEFINITIONS = ("coordinates", "nodes", "offsettonodes")
_PARALLEL = 1e-8  # the sine below which two directions span no plane

type Key = tuple[str, str]
"""A card's instance, and its name in lower case."""


def cell_data_in(
    placed: Sequence[tuple[Card, str]],
    model: Model,
    solids: Mapping[Label, int],
    data_names: Collection[str],
) -> dict[str, CellArray]:
    """The elements' axes, and the distributions of one number. `solids` numbers the elements."""
    reader = _Reader(placed, model, solids)
    return reader.axes() | reader.scalars(data_names)


class _Reader:
    def __init__(
        self, placed: Sequence[tuple[Card, str]], model: Model, solids: Mapping[Label, int]
    ) -> None:
        self._model = model
        self._solids = solids
        self._sections = [entry for entry in placed if entry[0].keyword == "solidsection"]
        self._orientations = _by_name(placed, "orientation")
        self._distributions = _by_name(placed, "distribution")
        self._used_distributions: set[Key] = set()

    def axes(self) -> dict[str, CellArray]:
        """Axes 1 and 2 of each element whose section names an orientation."""
        users = self._users()
        if unused := {card.where for key, card in self._orientations.items() if key not in users}:
            warn(f"no *solid section names the *orientation of {min(unused)}, so it turns nothing")
        cells, values = [], []
        for key, labels in users.items():
            if labels and (axes := self._axes_of(key, labels)) is not None:
                cells.append([self._solids[label] for label in labels])
                values.append(axes[:, :2].reshape(-1, 6))
        return {AXES_DATA: CellArray(np.hstack(cells), np.vstack(values))} if cells else {}

    def _users(self) -> dict[Key, list[Label]]:
        """The elements of each orientation."""
        if not self._sections and len(self._orientations) == 1:
            # TexGen can save a mesh with its axes, and leave the sections to the user.
            ((key, card),) = self._orientations.items()
            if any(_is_name(line.cells[0]) for line in card.lines()):
                return {key: [label for label in self._solids if key[0] in ("", label[0])]}
        users: dict[Key, list[Label]] = {}
        for card, instance in self._sections:
            if not (name := card.options.get("orientation")):
                continue
            if (named := _find(self._orientations, name, instance)) is None:
                warn(f"{card.where}: its 'orientation' is left out, as there is none '{name}'")
                continue
            labels = self._model.members("elset", card.option("elset"), instance, card.where)
            users.setdefault(named, []).extend(filter(self._solids.__contains__, labels))
        return users

    def _axes_of(self, key: Key, labels: list[Label]) -> Floats | None:
        """[elements, 3, 3]. A system that is not rectangular is taken at each element's centre."""
        card = self._orientations[key]
        system = _choice(card, "system", _SYSTEMS)
        definition = _choice(card, "definition", _DEFINITIONS)
        lines = list(card.lines())
        if system not in _SYSTEMS or definition not in _DEFINITIONS or not lines:
            warn(f"{card.where}: fe2 cannot follow this *orientation, so it is left out")
            return None
        if definition == "coordinates":
            a, b, origin = self._given_points(lines[0], key[0], labels)
        else:
            a, b, origin = self._node_points(lines[0], key[0], labels, definition != "nodes")
        if system == "rectangular":
            axes = _frame(a - origin, b - origin, card)
        elif system == "zrectangular":
            axes = _frame(a - origin, b - origin, card)[:, [1, 2, 0]]
        elif system == "cylindrical":  # radial, circumferential, axial
            axes = _frame(b - a, self._centres(labels) - a, card)[:, [1, 2, 0]]
        else:  # radial, circumferential, meridional
            radial, meridional, _ = _frame(self._centres(labels) - a, b - a, card).swapaxes(0, 1)
            axes = np.stack([radial, np.cross(meridional, radial), meridional], axis=1)
        return self._turned_further(axes, lines[1], key[0], labels) if len(lines) > 1 else axes

    def _given_points(self, line: Line, instance: str, labels: list[Label]) -> Floats:
        """The points a, b and c for each element, which move with the instance they belong to."""
        points = np.zeros((len(labels), 9))
        if _is_name(line.cells[0]):
            points[:, :6] = self._distributed(line, line.cells[0], instance, labels, 6)
        else:
            numbers = line.numbers(float)[:9]
            points[:, : len(numbers)] = numbers
        return self._model.placed(instance, points.reshape(-1, 3, 3)).swapaxes(0, 1)

    def _node_points(
        self, line: Line, instance: str, labels: list[Label], is_offset: bool
    ) -> Floats:
        """The same from nodes: the model's, or each element's own, counted from one."""
        model = self._model
        try:
            if is_offset:
                places = [number - 1 for number in [*line.numbers(int), 1][:3]]
                nodes = [[model.elements[k].nodes[place] for place in places] for k in labels]
            else:
                nodes = [[model.members("nset", n, instance, line.where)[0] for n in line.cells]]
            rows = [[model.nodes[node] for node in row] for row in nodes]
            origin = model.placed(instance, np.zeros(3))
            points = np.array([[*row, origin][:3] for row in rows])
            return np.broadcast_to(points, (len(labels), 3, 3)).swapaxes(0, 1)
        except (LookupError, ValueError):
            raise InputError(f"{line.where}: the orientation needs two or three nodes") from None

    def _centres(self, labels: list[Label]) -> Floats:
        nodes, elements = self._model.nodes, self._model.elements
        return np.array([np.mean([nodes[n] for n in elements[k].nodes], axis=0) for k in labels])

    def _turned_further(
        self, axes: Floats, line: Line, instance: str, labels: list[Label]
    ) -> Floats:
        """The line has one of the axes, and an angle about it or a distribution of angles."""
        about = line.numbers(int, line.cells[:1])[0] or 1
        if about not in (1, 2, 3):
            raise InputError(f"{line.where}: the axis of the further rotation must be 1, 2 or 3")
        entry = "".join(line.cells[1:2])
        angle = np.radians(
            self._distributed(line, entry, instance, labels, 1)
            if _is_name(entry)
            else line.numbers(float, [entry])
        )
        i, j = about % 3, (about + 1) % 3
        turned = axes.copy()
        turned[:, i] = np.cos(angle) * axes[:, i] + np.sin(angle) * axes[:, j]
        turned[:, j] = np.cos(angle) * axes[:, j] - np.sin(angle) * axes[:, i]
        return turned

    def _distributed(
        self, line: Line, name: str, instance: str, labels: list[Label], width: int
    ) -> Floats:
        """The values of the distribution that a line names, which all these elements must have."""
        if (key := _find(self._distributions, name, instance)) is None:
            raise InputError(f"{line.where}: there is no distribution '{name}'")
        self._used_distributions.add(key)
        values = self._values(key, labels, width)
        if len(missing := np.flatnonzero(np.isnan(values[:, 0]))):
            raise InputError(
                f"{line.where}: the distribution '{name}' has no default, and no value for "
                f"element {labels[missing[0]][1]}"
            )
        return values

    def _values(self, key: Key, labels: list[Label], width: int) -> Floats:
        """A line has an element or a set, and its values. With neither, they are the default."""
        default = [np.nan] * width
        given: dict[Label, list[float]] = {}
        for line in self._distributions[key].lines():
            entry, *texts = line.cells
            # A line may leave out zeros at its end, but not a whole point.
            if not (width + 2) // 2 <= len(texts) <= width and (texts or width > 1):
                raise InputError(f"{line.where}: expected an element and {width} numbers")
            numbers = line.numbers(float, texts) + [0.0] * (width - len(texts))
            if not entry:
                default = numbers
                continue
            members = self._model.members("elset", entry, key[0], line.where)
            if members and members[0] not in self._model.elements:
                raise InputError(f"{line.where}: element {entry} does not exist")
            given |= dict.fromkeys(members, numbers)
        return np.array([given.get(label, default) for label in labels]).reshape(-1, width)

    def scalars(self, data_names: Collection[str]) -> dict[str, CellArray]:
        """The distributions of one number an element that no orientation has used."""
        spelling = {name.lower(): name for name in data_names}
        arrays: dict[str, CellArray] = {}
        unused: dict[str, None] = {}
        for key, card in self._distributions.items():
            if key in self._used_distributions:
                continue
            name = spelling.get(key[1]) or spelling.setdefault(key[1], card.options["name"])
            is_scalar = all(len(line.cells) <= 2 for line in card.lines())
            is_data = is_scalar and _choice(card, "location", ("element",)) == "element"
            if is_data and name != AXES_DATA:
                labels = [label for label in self._solids if key[0] in ("", label[0])]
                cells = np.array([self._solids[label] for label in labels], np.int64)
                array = CellArray(cells, self._values(key, labels, 1))
                if name in arrays:  # another instance has it too
                    array = CellArray(*map(np.concatenate, zip(arrays[name], array, strict=True)))
                arrays[name] = array
            if name not in arrays or name not in data_names:
                unused[f"{name} ({card.where})"] = None
        if unused:
            warn(
                f"this *distribution is not used: {', '.join(list(unused)[:20])}. A parameter or "
                "a material's `angle` may name one that has a number for each element."
            )
        return arrays


def _by_name(placed: Sequence[tuple[Card, str]], keyword: str) -> dict[Key, Card]:
    cards: dict[Key, Card] = {}
    for card, instance in placed:
        if card.keyword == keyword:
            name = card.option("name")
            if cards.setdefault((instance, name.lower()), card) is not card:
                raise InputError(f"{card.where}: there are two of *{keyword} '{name}'")
    return cards


def _find(cards: Mapping[Key, Card], name: str, instance: str) -> Key | None:
    """The instance's own comes before the whole model's."""
    prefix, _, last = name.lower().rpartition(".")
    keys = (instance, name.lower()), ("", name.lower()), (prefix, last)
    return next((key for key in keys if key in cards), None)


def _choice(card: Card, option: str, known: Sequence[str]) -> str:
    """Spelt out, without spaces. The first of the `known` is the default."""
    given = "".join(card.options.get(option, "").lower().split()) or known[0]
    return spelt_out(given, known)


def _is_name(entry: str) -> bool:
    return bool(entry) and entry[0] not in "0123456789+-."


def _frame(along: Floats, toward: Floats, card: Card) -> Floats:
    """[elements, 3, 3]: unit vectors along the first, toward the second, and normal to both."""
    normal = np.cross(along, toward)
    length = np.linalg.norm(along, axis=1, keepdims=True)
    area = np.linalg.norm(normal, axis=1, keepdims=True)
    if (area <= _PARALLEL * length * np.linalg.norm(toward, axis=1, keepdims=True)).any():
        raise InputError(f"{card.where}: for some elements, the orientation's points are in line")
    first, third = along / length, normal / area
    return np.stack([first, np.cross(third, first), third], axis=1)
