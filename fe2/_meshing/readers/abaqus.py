"""Abaqus input files: plane elements, sets, surfaces, sections and instances.

meshio is no help here, as it knows few plane elements and skips the sections.
"""

import re
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path

import numpy as np

from fe2._meshing.readers.abaqus_cards import Card, Line, read_cards
from fe2._meshing.readers.raw import NOT_PLANE, RawMesh
from fe2._runtime.arrays import Indices
from fe2._runtime.errors import InputError

_PLANE = re.compile(r"CP([SE])([3468])[A-Z]*")
_LINE = re.compile(r"T[23]D([23])H?")

type Label = tuple[str, int]
"""The instance (empty outside an assembly) and the number in it."""


@dataclass
class _Model:
    """Everything by label. Sets are by their name in lower case, and `spelling` has it as given."""

    nodes: dict[Label, list[float]] = field(default_factory=dict)
    elements: dict[Label, tuple[str, list[Label]]] = field(default_factory=dict)
    bars: dict[Label, tuple[str, list[Label]]] = field(default_factory=dict)
    sets: dict[str, dict[str, list[Label]]] = field(
        default_factory=lambda: {"nset": {}, "elset": {}}
    )
    spelling: dict[str, str] = field(default_factory=dict)
    sections: list[tuple[str, list[Label]]] = field(default_factory=list)
    surfaces: dict[str, list[tuple[str, Label, int]]] = field(default_factory=dict)
    kinds: set[str] = field(default_factory=set)

    def named(self, kind: str, name: str) -> list[Label]:
        self.spelling.setdefault(name.lower(), name)
        return self.sets[kind].setdefault(name.lower(), [])

    def members(self, kind: str, entry: str, instance: str, where: str) -> list[Label]:
        """What a data entry means: a number or a set, perhaps after `INSTANCE.`"""
        prefix, _, last = entry.lower().rpartition(".")
        if last.isdigit():
            return [(prefix or instance, int(last))]
        for name in (f"{instance}.{entry.lower()}", entry.lower()):
            if name in self.sets[kind]:
                return list(self.sets[kind][name])
        raise InputError(f"{where}: there is no {kind} '{entry}'")

    def take(self, card: Card, instance: str) -> None:
        def own(name: str) -> str:
            return f"{instance}.{name}" if instance else name

        if card.keyword in ("node", "element"):
            kind = "nset" if card.keyword == "node" else "elset"
            labels = (self._nodes if kind == "nset" else self._elements)(card, instance)
            if card.options.get(kind):
                self.named(kind, own(card.options[kind])).extend(labels)
        elif card.keyword in ("nset", "elset"):
            labels = self._listed(card, card.options.get("instance", instance).lower())
            self.named(card.keyword, own(card.option(card.keyword))).extend(labels)
        elif card.keyword == "solidsection":
            members = self.members("elset", card.option("elset"), instance, card.where)
            self.sections.append((card.options.get("material") or card.options["elset"], members))
        elif card.keyword == "surface" and card.options.get("type", "element").lower() == "element":
            self.surfaces.setdefault(card.option("name"), []).extend(
                (line.where, label, int(line.cells[1][1]) - 1)
                for line in card.lines
                if re.fullmatch(r"[sS][1-4]", "".join(line.cells[1:]))
                for label in self.members("elset", line.cells[0], instance, line.where)
            )
        elif card.keyword in ("ngen", "nfill", "ncopy", "elgen", "elcopy", "nmap") or (
            card.keyword == "system" and card.lines
        ):
            raise InputError(
                f"{card.where}: *{card.keyword} is not supported; list the mesh in full"
            )

    def _nodes(self, card: Card, instance: str) -> list[Label]:
        labels = []
        for line in card.lines:
            if len(line.cells) < 3:
                raise InputError(
                    f"{line.where}: a node needs a number, x and y; is the file truncated?"
                )
            labels.append((instance, line.numbers(int, line.cells[:1])[0]))
            self.nodes[labels[-1]] = [*line.numbers(float, line.cells[1:]), 0.0][:3]
        return labels

    def _elements(self, card: Card, instance: str) -> list[Label]:
        kind = card.option("type").upper()
        if plane := _PLANE.fullmatch(kind):
            self.kinds.add(plane[1])
            table, width = self.elements, int(plane[2])
        elif bar := _LINE.fullmatch(kind):
            table, width = self.bars, int(bar[1])
        elif "C3D" in kind:
            raise InputError(f"{card.where}: {NOT_PLANE.format(f'it has {kind} elements')}")
        else:
            raise InputError(
                f"{card.where}: {kind} elements are not supported; use CPS or CPE ones"
            )
        labels, row, start = [], list[int](), card.where
        for line in card.lines:
            row, start = row + line.numbers(int), start if row else line.where
            if len(row) > width + 1:
                break
            if len(row) == width + 1:
                labels.append((instance, row[0]))
                table[labels[-1]], row = (start, [(instance, node) for node in row[1:]]), []
        if row:
            raise InputError(
                f"{start}: a {kind} element needs {width} nodes; is the file truncated?"
            )
        return labels

    def _listed(self, card: Card, instance: str) -> list[Label]:
        if card.keyword == "nset" and "elset" in card.options:
            chosen = self.members("elset", card.options["elset"], instance, card.where)
            return [node for label in chosen for node in self.elements.get(label, ("", []))[1]]
        labels: list[Label] = []
        for line in card.lines:
            if "generate" in card.options:
                labels += [(instance, number) for number in _range(line)]
                continue
            for entry in filter(None, line.cells):
                labels += self.members(card.keyword, entry, instance, line.where)
        return labels

    def place(self, instance: Card) -> None:
        """An instance's data lines are a translation, then a rotation about an axis."""
        labels = [label for label in self.nodes if label[0] == instance.option("name").lower()]
        points = np.array([self.nodes[label] for label in labels]).reshape(-1, 3)
        for line in instance.lines:
            values = np.array(line.numbers(float))
            if len(values) <= 3:
                points[:, : len(values)] += values
            elif len(values) == 7 and (axis := values[3:6] - values[:3]).any():
                from scipy.spatial.transform import Rotation  # slow to load, and rarely needed

                turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * values[6], degrees=True)
                points = turn.apply(points - values[:3]) + values[:3]
            else:
                raise InputError(f"{line.where}: expected a translation or a rotation")
        self.nodes.update(zip(labels, points.tolist(), strict=True))


def _range(line: Line) -> range:
    first, last, step = [*line.numbers(int), 1, 1, 1][:3]
    if len(line.cells) < 2 or step < 1 or (last - first) // step > 20_000_000:
        raise InputError(f"{line.where}: generate needs a first and a last number, and a step")
    return range(first, last + 1, step)


def read_inp(path: Path) -> RawMesh:
    cards, model = read_cards(path), _Model()
    parts: dict[str, list[Card]] = {}
    instances = []
    remaining = iter(cards)
    for card in remaining:
        if card.keyword not in ("part", "instance"):
            model.take(card, "")
            continue
        body = list(
            takewhile(lambda inner: inner.keyword not in ("endpart", "endinstance"), remaining)
        )
        if [card, *body][-1] is cards[-1]:
            raise InputError(
                f"{cards[-1].end}: truncated: the *{card.keyword} of {card.where} never ends"
            )
        if card.keyword == "part":
            parts[card.option("name").lower()] = body
        elif (part := parts.get(card.option("part").lower())) is None:
            raise InputError(f"{card.where}: there is no part '{card.option('part')}'")
        else:
            instances.append(card.option("name").lower())
            for inner in part + body:
                model.take(inner, instances[-1])
            model.place(card)
    keywords = [card.keyword for card in cards]
    if keywords.count("assembly") > keywords.count("endassembly"):
        raise InputError(f"{cards[-1].end}: truncated: the *assembly never ends")
    for name, body in parts.items() if not instances else ():
        instances.append(name)
        for inner in body:
            model.take(inner, name)
    return _as_raw(model, instances)


def _as_raw(model: _Model, instances: list[str]) -> RawMesh:
    node_number = {label: index for index, label in enumerate(model.nodes)}
    raw = RawMesh(np.array(list(model.nodes.values())).reshape(-1, 3))
    raw.hypothesis = {"S": "plane_stress", "E": "plane_strain"}.get("".join(model.kinds))

    def numbered(where: str, nodes: list[Label]) -> list[int]:
        for node in set(nodes) - node_number.keys():
            raise InputError(f"{where}: the element's node {node[1]} does not exist")
        return [node_number[node] for node in nodes]

    rows = {label: numbered(*element) for label, element in model.elements.items()}
    # A quadrilateral with a repeated corner is how some programs write a triangle.
    shapes = {
        label: list(dict.fromkeys(row)) if len(row) == 4 and len(set(row)) == 3 else row
        for label, row in rows.items()
    }
    element_number: dict[Label, int] = {}
    for width in sorted({len(row) for row in shapes.values()}):
        labels = [label for label, row in shapes.items() if len(row) == width]
        element_number |= zip(
            labels, raw.add_elements(np.array([shapes[k] for k in labels])).tolist(), strict=True
        )

    def known(labels: list[Label], number: dict[Label, int]) -> Indices:
        return np.array([number[label] for label in labels if label in number], np.int64)

    def shown(key: str, kind: str, aliases: dict[str, str]) -> str:
        """A part's set goes without its instance's name, unless another has the same."""
        instance, _, name = model.spelling[key].partition(".")
        twins = [other for other in model.sets[kind] if other.rpartition(".")[2] == name.lower()]
        aliases[key] = name if instance in instances and len(twins) == 1 else model.spelling[key]
        return aliases[key]

    materials: dict[str, str] = {}
    for material, labels in model.sections:
        raw.regions[materials.setdefault(material.lower(), material)].append(
            known(labels, element_number)
        )
    for key, labels in model.sets["elset"].items():
        if (name := shown(key, "elset", raw.region_aliases)).lower() not in materials:
            raw.regions[name].append(known(labels, element_number))
        if bars := [numbered(*model.bars[label]) for label in labels if label in model.bars]:
            raw.edges[name].append(np.array([[bar[0], bar[-1]] for bar in bars]))
    for key, labels in model.sets["nset"].items():
        raw.node_sets[shown(key, "nset", raw.edge_aliases)].append(known(labels, node_number))
    for name, faces in model.surfaces.items():
        for where, label, side in faces:
            corners = 3 if len(rows.get(label, [])) in (3, 6) else 4
            if label not in rows or side >= corners:
                raise InputError(f"{where}: element {label[1]} has no side S{side + 1}")
            raw.edges[name].append(
                np.array([[rows[label][side], rows[label][(side + 1) % corners]]])
            )
    return raw
