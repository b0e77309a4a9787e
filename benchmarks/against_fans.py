"""The voxel back end beside FANS, on the same voxels and elements, at equal error.

    micromamba create -p fans -c conda-forge fans
    python benchmarks/against_fans.py fans/bin [stiffness | plastic] [VOXELS] [CONTRAST...]

Each code is timed as a whole process, at the loosest tolerance that meets the error. fe2's
stiffness has no tolerance: it aims at 1e-7, and FANS only has to come within 1e-6 of it.
"""

import common  # noqa: F401

# isort: split
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
from particle_images import particles

VOXELS = {"stiffness": 96, "plastic": 40}
ERROR = {"stiffness": 1e-6, "plastic": 1e-4}  # of the largest entry
CONTRASTS = [20, 1000, 0]  # of the spheres, where 0 is void
TOLERANCES = [10 ** (-k / 2) for k in range(2, 21)]
PILOT = 16  # voxels of the grid on which the search for FANS's tolerance starts
E, NU, YIELD_STRESS, HARDENING = 70e3, 0.3, 200.0, 2000.0
PATH = np.outer(np.arange(1, 11), [1e-3, -4e-4, -4e-4, 5e-4, 0, 0])
MANDEL = np.sqrt([1, 1, 1, 2, 2, 2])

type Run = tuple[np.ndarray, float]  # the stresses, and the seconds


def solve_by_fe2(job: str, image: str, contrast: float, tolerance: float) -> np.ndarray:
    import fe2

    warnings.filterwarnings("ignore", ".*first-order elements lock")  # as those of FANS do
    matrix = fe2.J2(E=E, nu=NU, yield_stress=YIELD_STRESS, hardening=HARDENING, hypothesis="3d")
    phases: dict[str, fe2.Material] = {"0": matrix}
    if contrast:
        phases["1"] = fe2.Elastic(E=contrast * E, nu=NU, hypothesis="3d")
    mesh = fe2.image_mesh(image, void=[] if contrast else [1]).with_formulation("full")
    cell = fe2.Cell(mesh, phases, boundary="periodic", backend="voxel")
    if job == "stiffness":
        return cell.elastic_stiffness
    return fe2.solve_point(cell, [np.zeros(6), *PATH], tolerance=tolerance).stress[1:]


def timed(command: list, **variables: str) -> tuple[bytes, float]:
    start = time.perf_counter()
    done = subprocess.run(
        list(map(str, command)), check=True, stdout=subprocess.PIPE, env=os.environ | variables
    )
    return done.stdout, time.perf_counter() - start


def run_fe2(job: str, folder: Path, contrast: float, tolerance: float, cores: int = 1) -> Run:
    arguments = ["child", job, folder / "image.npy", contrast, tolerance, cores]
    output, seconds = timed([sys.executable, __file__, *arguments])
    return np.array(json.loads(output.splitlines()[-1])), seconds


def run_fans(job: str, folder: Path, contrast: float, tolerance: float, cores: int = 1) -> Run:
    def moduli(factor: float) -> dict[str, list[float]]:
        bulk, shear = E / (3 - 6 * NU), E / (2 + 2 * NU)
        return {"bulk_modulus": [factor * bulk], "shear_modulus": [factor * shear]}

    elastic = {"matmodel": "LinearElasticIsotropic"}
    matrix = elastic | {"material_properties": moduli(1)}
    loads = [[unit / MANDEL] for unit in np.eye(6)]
    if job == "plastic":
        plastic = {"yield_stress": [YIELD_STRESS], "isotropic_hardening_parameter": [HARDENING]}
        law = "J2PlasticityNew_LinearIsotropicHardening"
        matrix = {"matmodel": law, "material_properties": moduli(1) | plastic}
        loads = [list(PATH / MANDEL)]
    case = {
        "microstructure": {"filepath": f"{folder}/image.h5", "datasetname": "/ms", "L": [1] * 3},
        "problem_type": "mechanical",
        "strain_type": "small",
        "materials": [
            matrix | {"phases": [0]},
            elastic | {"phases": [1], "material_properties": moduli(contrast)},
        ],
        "FE_type": "HEX8",
        "method": "cg",
        "error_parameters": {"measure": "L2", "type": "relative", "tolerance": tolerance},
        "n_it": 5000,
        "macroscale_loading": np.array(loads).tolist(),
        "results": ["stress_average"],
    }
    (folder / "case.json").write_text(json.dumps(case))
    results = folder / "results.h5"
    results.unlink(missing_ok=True)
    programs = Path(sys.argv[1]).resolve()
    launcher = [programs / "mpiexec", "--mca", "btl", "self,sm", "-n", cores] if cores > 1 else []
    _, seconds = timed([*launcher, programs / "FANS", folder / "case.json", results])
    with h5py.File(results) as file:
        names: list[str] = []
        file.visit(names.append)
        stress = [file[name][()] for name in sorted(names) if name.endswith("stress_average")]
    return np.reshape(stress, (-1, 6)) / MANDEL, seconds


def write_image(folder: Path, voxels: int) -> None:
    image = particles(voxels)
    np.save(folder / "image.npy", image)
    with h5py.File(folder / "image.h5", "w") as file:
        file["ms"] = image.T.astype(np.uint16)


def loosest(
    run: Callable[[float], Run], exact: np.ndarray, error: float, start: float = 1.0
) -> tuple[float, float, float]:
    """The first tolerance from `start` on that meets the error; its error, and its seconds."""
    for tolerance in (each for each in TOLERANCES if each <= start * 1.01):
        stress, seconds = run(tolerance)
        if (reached := np.abs(stress - exact).max() / np.abs(exact).max()) <= error:
            return tolerance, reached, seconds
    raise SystemExit(f"no tolerance reaches {error}; the last gave {reached}")


def compare(job: str, voxels: int, contrast: float, folder: Path) -> None:
    def by(code: Callable[..., Run]) -> Callable[[float], Run]:
        return lambda tolerance: code(job, folder, contrast, tolerance)

    start = 1.0
    for size in (PILOT, voxels):
        write_image(folder, size)
        exact, _ = run_fe2(job, folder, contrast, 1e-7)
        tolerance, error, seconds = loosest(by(run_fans), exact, ERROR[job], start)
        start = tolerance * 10**0.5
    our_tolerance, our_error, our_seconds = loosest(by(run_fe2), exact, ERROR[job], 1e-2)
    two = run_fans(job, folder, contrast, tolerance, 2)[1]
    our_two = run_fe2(job, folder, contrast, our_tolerance, 2)[1]
    print(
        f"{job} {voxels}, contrast {contrast or 'void'}: "
        f"one core, FANS {seconds:.1f} s, fe2 {our_seconds:.1f} s, {seconds / our_seconds:.1f} x; "
        f"two, {two:.1f} s, {our_two:.1f} s, {two / our_two:.1f} x; "
        f"errors {error:.0e}, {our_error:.0e}",
        flush=True,
    )


if sys.argv[1:2] == ["child"]:
    job, image, factor, tolerance, os.environ["OMP_NUM_THREADS"] = sys.argv[2:]
    stress = solve_by_fe2(job, image, float(factor), float(tolerance))
    print(json.dumps(stress.tolist()))
elif len(sys.argv) < 2:
    raise SystemExit(__doc__)
else:
    for job in sys.argv[2:3] or VOXELS:
        for contrast in [*map(int, sys.argv[4:])] or CONTRASTS:
            with tempfile.TemporaryDirectory() as folder:
                voxels = int(sys.argv[3]) if sys.argv[3:] else VOXELS[job]
                compare(job, voxels, contrast, Path(folder))
