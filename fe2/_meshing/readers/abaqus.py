"""Abaqus input files: solid elements, sets, surfaces, sections, instances and hanging nodes.

meshio is no help here, as it knows few plane elements and skips the sections.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from functools import cached_property
from itertools import takewhile
from pathlib import Path

import numpy as np

from fe2._meshing.elements import element_of
from fe2._meshing.readers.abaqus_axes import cell_data_in
from fe2._meshing.readers.abaqus_cards import Card, Line, read_cards
from fe2._meshing.readers.abaqus_model import Label, Member, Model
from fe2._meshing.readers.abaqus_words import HARMLESS, PARAMETERS, REFUSED, spelt_out
from fe2._meshing.readers.raw import RawMesh, from_abaqus_order
from fe2._runtime.arrays import Indices
from fe2._runtime.errors import InputError, warn
from fe2._runtime.limits import require_few_nodes

type Face = tuple[int, ...]
"""The corner nodes of an element's side."""

_SET_OPERATIONS: dict[str, Callable[..., set[Face]]] = {
    "union": set.union,
    "intersection": set.intersection,
    "difference": set.difference,
}


def read_inp(path: Path, data_names: Collection[str]) -> RawMesh:
    cards = read_cards(path)
    _check_keywords(cards)
    placed, instances = _instantiate(cards)
    require_few_nodes(sum(card.size for card, _ in placed if card.keyword == "node"))
    model = Model()
    # In this order, as a card may name what a later one defines.
    for keyword, add in (
        ("node", model.add_nodes),
        ("element", model.add_elements),
        ("elset", model.add_set),
        ("nset", model.add_set),
        ("instance", lambda card, _: model.position_instance(card)),
    ):
        for card, instance in placed:
            if card.keyword == keyword:
                add(card, instance)
    builder = _Builder(model)
    for card, instance in placed:
        builder.add(card, instance)
    raw = builder.finish(instances)
    if raw.dimension >= 2:
        raw.cell_data = cell_data_in(placed, model, builder.solid_numbers(), data_names)
    return raw


def _check_keywords(cards: list[Card]) -> None:
    """Every keyword and parameter is understood, known to be harmless, or named."""
    ignored: dict[str, str] = {}
    for card in cards:
        if card.keyword in REFUSED or (card.keyword == "system" and card.size):
            raise InputError(
                f"{card.where}: *{card.keyword} is not supported; list the mesh in full"
            )
        if card.keyword in PARAMETERS:
            for name in sorted(card.options.keys() - PARAMETERS[card.keyword]):
                ignored.setdefault(f"'{name[:40]}' of *{card.keyword}", card.where)
        elif card.keyword not in HARMLESS:
            ignored.setdefault(f"*{card.keyword[:40]}", card.where)
    if ignored:
        listed = ", ".join(f"{what} ({where})" for what, where in ignored.items())
        warn(f"fe2 does not use these, so its answer may differ from Abaqus's: {listed}")


def _instantiate(cards: list[Card]) -> tuple[list[tuple[Card, str]], list[str]]:
    """Each card with its instance, a part's once for each; and the instances' names."""
    placed: list[tuple[Card, str]] = []
    parts: dict[str, list[Card]] = {}
    instances: list[str] = []
    remaining = iter(cards)
    for card in remaining:
        if card.keyword not in ("part", "instance"):
            placed.append((card, ""))
            continue
        body = list(takewhile(lambda inner: inner.keyword != f"end{card.keyword}", remaining))  # noqa: B023
        if [card, *body][-1] is cards[-1]:
            raise InputError(
                f"{cards[-1].end}: truncated: the *{card.keyword} of {card.where} never ends"
            )
        if card.keyword == "part":
            parts[card.option("name").lower()] = body
        elif (part := parts.get(card.option("part").lower())) is None:
            raise InputError(f"{card.where}: there is no part '{card.option('part')}'")
        elif (name := card.option("name").lower()) in instances:
            raise InputError(f"{card.where}: there are two instances '{card.option('name')}'")
        else:
            instances.append(name)
            placed += [(inner, name) for inner in (*part, *body, card)]
    keywords = [card.keyword for card in cards]
    if keywords.count("assembly") > keywords.count("endassembly"):
        raise InputError(f"{cards[-1].end}: truncated: the *assembly never ends")
    if instances:
        return placed, instances
    return placed + [(inner, name) for name, body in parts.items() for inner in body], list(parts)


class _Builder:
    """Numbers the model's nodes and elements, and takes the cards that refer to them."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._raw = RawMesh(np.array(list(model.nodes.values())).reshape(-1, 3))
        self._node_index = {label: index for index, label in enumerate(model.nodes)}
        self._element_nodes = {
            label: self._node_indices(element.where, element.nodes)
            for label, element in model.elements.items()
        }
        self._element_index: dict[Label, int] = {}
        blocks = defaultdict(list)
        for label, element in model.elements.items():
            blocks[element.dimension, len(element.nodes)].append(label)
        for (dimension, node_count), labels in blocks.items():
            nodes = from_abaqus_order(np.array([self._element_nodes[label] for label in labels]))
            if (dimension, node_count) == (1, 3):
                nodes = nodes[:, [0, 2, 1]]  # Abaqus has a line's middle node in the middle
            indices = self._raw.add(dimension, nodes)
            self._element_index |= zip(labels, indices.tolist(), strict=True)
        self._dimension = self._raw.dimension
        self._materials: dict[str, str] = {}  # their first spelling, by the name in lower case
        self._thickness: dict[int, float] = {}
        self._surfaces: dict[str, list[Face]] = {}
        self._ties: list[list[int]] = []
        self._with_section: set[Label] = set()

    def add(self, card: Card, instance: str) -> None:
        """Take in a section, a surface or a constraint. Other cards are passed over."""
        if self._dimension < 2:
            return
        if card.keyword == "solidsection":
            self._add_section(card, instance)
        elif card.keyword == "surface":
            self._add_surface(card, instance)
        elif card.keyword == "mpc":
            self._add_constraints(card, instance)
        if card.keyword.endswith("section") and "elset" in card.options:
            labels = self._model.members("elset", card.option("elset"), instance, card.where)
            self._with_section.update(labels)

    def finish(self, instances: list[str]) -> RawMesh:
        raw = self._raw
        self._warn_of_bars()
        for key, name in self._model.set_names("elset", instances).items():
            for dimension in (1, 2, 3):
                members = self._element_indices(self._model.sets["elset"][key], dimension)
                if dimension == self._dimension and name.lower() in self._materials:
                    name = self._name_beside_material(name, members)
                raw.groups[dimension][name].append(members)
                raw.aliases[dimension][key] = name
        for key, name in self._model.set_names("nset", instances).items():
            nodes = [self._node_index[label] for label in self._model.sets["nset"][key]]
            raw.node_sets[name].append(np.array(nodes, np.int64))
            raw.aliases[0][key] = name
        families = {element.kind[:3] for element in self._solids.values()}
        if {"CPS", "CPE"} <= families:
            warn("it mixes CPS and CPE elements; the case's hypothesis holds for all")
        raw.hypothesis = {"CPS": "plane_stress", "CPE": "plane_strain"}.get("".join(families))
        raw.ties = np.array(self._ties) if self._ties else None
        if self._thickness:
            raw.thickness = np.array(
                [self._thickness.get(n, 1) for n in range(len(self._solids))], float
            )
        return raw

    def solid_numbers(self) -> dict[Label, int]:
        """Each element of the body's place among the mesh's cells."""
        return {label: self._element_index[label] for label in self._solids}

    @cached_property
    def _solids(self) -> dict[Label, Member]:
        """The elements of the highest dimension, which make up the body."""
        elements = self._model.elements.items()
        return {label: e for label, e in elements if e.dimension == self._dimension}

    def _node_indices(self, where: str, nodes: Iterable[Label]) -> list[int]:
        try:
            return [self._node_index[node] for node in nodes]
        except KeyError as missing:
            _, number = missing.args[0]
            raise InputError(f"{where}: node {number} does not exist") from None

    def _element_indices(self, labels: Iterable[Label], dimension: int) -> Indices:
        """Of those among the `labels` that have this dimension."""
        elements = self._model.elements
        chosen = [k for k in labels if k in elements and elements[k].dimension == dimension]
        return np.array([self._element_index[label] for label in chosen], np.int64)

    def _add_section(self, card: Card, instance: str) -> None:
        labels = self._model.members("elset", card.option("elset"), instance, card.where)
        members = self._element_indices(labels, self._dimension)
        material = card.options.get("material") or card.option("elset")
        name = self._materials.setdefault(material.lower(), material)
        self._raw.groups[self._dimension][name].append(members)
        if self._dimension == 2 and (line := next(card.lines(), None)):
            thickness = line.numbers(float)[0]
            if thickness > 0:
                self._thickness |= dict.fromkeys(members.tolist(), thickness)

    def _add_surface(self, card: Card, instance: str) -> None:
        name = card.option("name")
        kind = spelt_out(card.options.get("type", "element").lower(), ("element", "node"))
        if "combine" in card.options:
            faces = self._combined_faces(card, instance)
        elif kind == "element":
            faces = [face for line in card.lines() for face in self._listed_faces(line, instance)]
        elif kind == "node":
            for where, cells in card.lines():
                labels = self._model.members("nset", cells[0], instance, where)
                nodes = self._node_indices(where, labels)
                self._raw.node_sets[name].append(np.array(nodes, np.int64))
            return
        else:
            warn(f"{card.where}: the surface '{name}' is left out, as it is of the type {kind}")
            return
        full_name = f"{instance}.{name}" if instance else name
        self._surfaces.setdefault(full_name.lower(), []).extend(faces)
        self._raw.aliases[self._dimension - 1] |= {name: name, full_name: name}
        for width in sorted({len(face) for face in faces}):
            self._raw.edges[name].append(np.array([face for face in faces if len(face) == width]))

    def _combined_faces(self, card: Card, instance: str) -> list[Face]:
        operands = []
        for where, cells in card.lines():
            for name in map(str.lower, filter(None, cells)):
                faces = self._surfaces.get(f"{instance}.{name}", self._surfaces.get(name))
                if faces is None:
                    raise InputError(f"{where}: there is no surface '{name}'")
                operands.append(set(faces))
        operation = spelt_out(card.options["combine"].lower() or "union", _SET_OPERATIONS)
        if operation not in _SET_OPERATIONS or not operands:
            raise InputError(
                f"{card.where}: combine needs union, intersection or difference, and surfaces"
            )
        return sorted(_SET_OPERATIONS[operation](*operands))

    def _faces_of(self, label: Label) -> list[Face]:
        """Their corners, in the order of Abaqus's S1, S2 and so on."""
        nodes = self._element_nodes[label]
        element = element_of(self._dimension, np.empty((0, len(nodes)), np.int64))
        return [tuple(nodes[n] for n in side[: element.side.corners]) for side in element.sides]

    @cached_property
    def _elements_at_face(self) -> Counter[frozenset[int]]:
        return Counter(frozenset(face) for label in self._solids for face in self._faces_of(label))

    def _listed_faces(self, line: Line, instance: str) -> list[Face]:
        """A line has elements and a side, such as S2. With no side, it means all free faces."""
        side = "".join(line.cells[1:2]).upper()
        listed = []
        for label in self._model.members("elset", line.cells[0], instance, line.where):
            faces = self._faces_of(label) if label in self._solids else []
            by_side = {f"S{number}": face for number, face in enumerate(faces, 1)}
            if not faces or (side and side not in by_side):
                raise InputError(f"{line.where}: element {label[1]} has no side {side}".strip())
            if side:
                listed.append(by_side[side])
            else:
                listed += [face for face in faces if self._elements_at_face[frozenset(face)] == 1]
        return [face for face in listed if len(set(face)) > 1]  # but for those of no length

    def _add_constraints(self, card: Card, instance: str) -> None:
        for where, (kind, *entries) in card.lines():
            if kind.upper() != "LINEAR":
                warn(f"{card.where}: constraints of the type {kind[:20]} are left out")
                continue
            sets = [self._model.members("nset", entry, instance, where) for entry in entries]
            if len(sets) != 3 or len({len(nodes) for nodes in sets}) > 1:
                raise InputError(f"{where}: a LINEAR constraint needs three nodes")
            self._ties += [self._node_indices(where, three) for three in zip(*sets, strict=True)]

    def _warn_of_bars(self) -> None:
        """Elements of lower dimension are harmless only where they just name part of the body."""
        lower = {k: element for k, element in self._model.elements.items() if k not in self._solids}
        if not lower:
            return
        body = {node for element in self._solids.values() for node in element.nodes}
        named = {label for labels in self._model.sets["elset"].values() for label in labels}
        structural = [
            element
            for label, element in lower.items()
            if label in self._with_section or label not in named or not body >= set(element.nodes)
        ]
        for kind, count in Counter(element.kind for element in structural).items():
            where = next(element.where for element in structural if element.kind == kind)
            warn(
                f"{where}: fe2 has no bars or membranes, so the stiffness of the {kind} elements "
                f"is left out ({count} of them)"
            )

    def _name_beside_material(self, name: str, members: Indices) -> str:
        """The material's region keeps a name that an element set has too."""
        material = self._materials[name.lower()]
        region = np.concatenate(self._raw.groups[self._dimension][material])
        if set(members.tolist()) == set(region.tolist()):
            return material
        warn(f"'{name}' is the material's region; the element set of that name is 'elset:{name}'")
        return f"elset:{name}"
