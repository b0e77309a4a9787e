"""Structures and cells to measure surrogates on. None was used to train or to tune."""

from common import CASES

# isort: split
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import fe2
from fe2 import Boundary


def plate_mesh(scale: float) -> fe2.Mesh:
    """The demos' plate, with its element sizes times `scale`."""
    script = (Path(__file__).parents[1] / "meshes/plate.geo").read_text()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "plate.geo")
        file.write_text(f"{script}\nMesh.MeshSizeFactor = {scale};\n")
        return fe2.read_mesh(file)


def block(width: float, height: float, columns: int, rows: int) -> fe2.Mesh:
    number = np.arange((columns + 1) * (rows + 1)).reshape(columns + 1, rows + 1)
    points = np.stack(
        np.meshgrid(
            np.linspace(0, width, columns + 1), np.linspace(0, height, rows + 1), indexing="ij"
        ),
        -1,
    )
    quads = np.stack([number[:-1, :-1], number[1:, :-1], number[1:, 1:], number[:-1, 1:]], -1)
    sides = {"left": number[0], "right": number[-1], "bottom": number[:, 0], "top": number[:, -1]}
    edges = {name: np.column_stack([nodes[:-1], nodes[1:]]) for name, nodes in sides.items()}
    return fe2.Mesh(points.reshape(-1, 2), [quads.reshape(-1, 4)], edges=edges).second_order()


def five_cases() -> dict[str, Any]:
    """Each is loaded on its edge `top`."""
    plate: Any = fe2.load_case(CASES / "plate_fe2.toml")

    def variant(
        location: list[float],
        thickness: list[float],
        factors: list[float],
        steps: int,
        **changes: Any,
    ) -> Any:
        cell = fe2.Cell(
            fe2.layered_mesh(location=location, thickness=thickness), plate.material.phases
        )
        return replace(plate, material=cell, factors=fe2.linear_path(factors, steps), **changes)

    clamp = Boundary("bottom", ux=0, uy=0)
    return {
        "plate": plate,
        "bending": variant(
            [0.12, 0.41, 0.74],
            [0.17, 0.09, 0.14],
            [1, -0.3],
            12,
            mesh=block(2, 8, 3, 8),
            boundaries=[clamp, Boundary("top", ux=0.6)],
        ),
        "shear": variant(
            [0.22, 0.48, 0.66],
            [0.08, 0.11, 0.24],
            [1, 0],
            12,
            mesh=block(6, 3, 6, 4),
            boundaries=[clamp, Boundary("top", ux=0.12, uy=0)],
        ),
        "load control": variant(
            [0.07, 0.33, 0.83],
            [0.19, 0.31, 0.08],
            [1, 0],
            12,
            mesh=plate_mesh(1.4),
            boundaries=[*plate.boundaries[:2], Boundary("top", traction=[0, 0.05])],
        ),
        "four cycles": variant(
            [0.31, 0.52, 0.69],
            [0.06, 0.07, 0.12],
            [0.5, -0.5, 1, -1, 1, -1, 1, 0],
            6,
            mesh=block(4, 4, 4, 4),
            boundaries=[clamp, Boundary("top", ux=0.08, uy=0.04)],
        ),
    }
