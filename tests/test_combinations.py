"""Features together: each resumed on two ranks, against a whole run on one."""

import shutil

import numpy as np
import pytest
from helpers import ROOT, answer_on, error, grid

import fe2
from fe2 import Boundary

LOADS = [Boundary("bottom", ux=0, uy=0), Boundary("top", ux=0.02, uy=0.01)]
FACTORS = np.array([0, 0.5, 1, 0.7])


def umat_in_voxels(folder):
    np.save(folder / f"{fe2.world().rank}.npy", np.eye(4, dtype=np.uint8))
    mesh = fe2.image_mesh(folder / f"{fe2.world().rank}.npy")
    resin = fe2.Umat(ROOT / "fe2/_gallery/resin.f", props=[39, 13, 0.03], hypothesis="plane_strain")
    phases = {"0": resin, "1": fe2.Elastic(E=100, nu=0.2, hypothesis="plane_strain")}
    return fe2.Cell(mesh, phases, boundary="periodic", backend="voxel"), {}


def cooling_graded_part(folder):
    def porous(expansion):
        law = fe2.J2(E=70, nu=0.3, yield_stress=0.2, hardening=5, expansion=expansion)
        return fe2.Cell(fe2.void_mesh(size=0.3), {"matrix": law})

    return fe2.Graded(porous, {"expansion": [1e-5, 4e-5]}), {"temperature": -40.0 * np.arange(4)}


def laminate_at_large_strain(folder):
    law = fe2.J2(E=70, nu=0.3, yield_stress=0.2, hardening=5)
    ply = fe2.Cell(fe2.void_mesh(size=0.3), {"matrix": law}, kinematics="finite")
    return fe2.Laminate(ply, [30, -30, -30, 30]), {"kinematics": "finite"}


def solve(create, folder, rows=4, **options):
    material, keys = create(folder)
    keys = {key: value[:rows] if key == "temperature" else value for key, value in keys.items()}
    mesh = grid(2, 1).with_formulation("bbar") if create is umat_in_voxels else grid(2, 1)
    result = fe2.solve_structure(mesh, material, LOADS, FACTORS[:rows], **keys, **options)
    return result.reactions["top"]


@pytest.mark.parametrize("create", [umat_in_voxels, cooling_graded_part, laminate_at_large_strain])
def test_it_resumes_on_two_ranks(create, tmp_path):
    if create is umat_in_voxels and not shutil.which("gfortran"):
        pytest.skip("needs gfortran")
    solve(create, tmp_path, rows=3, output=tmp_path / "out")
    code = f"""
        from pathlib import Path
        from test_combinations import *
        folder = Path({str(tmp_path)!r})
        answer = solve({create.__name__}, folder, output=folder / "out", resume=True)
    """
    assert error(answer_on(2, code), solve(create, tmp_path)) < 1e-6
