"""An exported reduced cell in CalculiX, beside `fe2 run`: a bar of bricks, bent and bent back.

    python benchmarks/against_calculix.py FOLDER

FOLDER is CalculiX's `src`, after `make`. It is only read.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

STEPS, LEGS = 6, (0.25, -0.1)
CASE = f"""
mesh = "bar.inp"
formulation = "full"
boundary = [{{ on = "wall", ux = 0, uy = 0, uz = 0 }}, {{ on = "tip", uy = 1.0, uz = 0.5 }}]
loading = {{ factors = {list(LEGS)}, steps = {STEPS} }}
[material]
type = "cell"
mesh = {{ type = "void", size = 0.3 }}
phases.matrix = {{ type = "j2", E = 70e3, nu = 0.33, yield_stress = 200, hardening = 3e3 }}
"""


def mesh_cards() -> list[str]:
    number = 1 + np.arange(7 * 3 * 3).reshape(7, 3, 3)
    corners = [(i, j, k) for k in (0, 1) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))]
    bricks = np.transpose([number[i : i + 6, j : j + 2, k : k + 2].ravel() for i, j, k in corners])
    cards = ["*NODE", *(f"{n}, {x}, {y}, {z}" for (x, y, z), n in np.ndenumerate(number))]
    cards.append("*ELEMENT, TYPE=C3D8, ELSET=bar")
    cards += [", ".join(map(str, [n, *nodes])) for n, nodes in enumerate(bricks, 1)]
    for name, nodes in (("wall", number[0]), ("tip", number[-1])):
        cards += [f"*NSET, NSET={name}", ", ".join(map(str, nodes.ravel()))]
    return cards


def deck(umat: str) -> list[str]:
    header = [line[6:] for line in umat.splitlines()]
    start = next(at for at, line in enumerate(header) if line.startswith("*USER MATERIAL"))
    cards = ["*INCLUDE, INPUT=bar.inp", "*MATERIAL, NAME=ABAQUS_CELL", *header[start : start + 4]]
    cards += ["*SOLID SECTION, ELSET=bar, MATERIAL=ABAQUS_CELL", "*BOUNDARY", "wall, 1, 3"]
    for end in LEGS:
        cards += ["*STEP", "*STATIC, DIRECT", f"1, {STEPS}", "*BOUNDARY"]
        cards += [f"tip, 2, 2, {end}", f"tip, 3, 3, {end / 2}"]
        cards += ["*NODE PRINT, NSET=tip, TOTALS=ONLY", "RF", "*END STEP"]
    return cards


source = Path(sys.argv[1]).resolve()
archive = next(source.glob("ccx_*.a"))
with tempfile.TemporaryDirectory() as scratch:
    folder = Path(scratch)

    def run(command: str, *more: Path) -> None:
        subprocess.run([*command.split(), *more], cwd=folder, check=True, stdout=subprocess.PIPE)

    (folder / "bar.inp").write_text("\n".join([*mesh_cards(), ""]))
    (folder / "bar.toml").write_text(f'hypothesis = "3d"{CASE}')
    run("fe2 reduce bar.toml -o cell.safetensors --accuracy 0.02 --quiet")
    run("fe2 run bar.toml --surrogate cell.safetensors -o own --no-check --quiet")
    run("fe2 export bar.toml --surrogate cell.safetensors -o umat.f")
    # The linker takes this UMAT, and so leaves the archive's own.
    libraries = map(Path, ["-lspooles", "-larpack", "-llapack", "-lblas"])
    run("gfortran -O2 -fopenmp -o ccx umat.f", archive.with_suffix(".o"), archive, *libraries)
    (folder / "job.inp").write_text("\n".join([*deck((folder / "umat.f").read_text()), ""]))
    run("./ccx job")
    rows = re.findall(r"total force.*\n\n(.*)", (folder / "job.dat").read_text())
    theirs, own = (
        np.loadtxt(rows)[:, 1:],
        np.loadtxt(folder / "own/reactions.csv", delimiter=",", skiprows=2)[:, -2:],
    )

print("force on the tip: fe2's y and z, then CalculiX's", np.hstack([own, theirs]), sep="\n")
print(f"reaction error {np.abs(theirs - own).max() / np.abs(own).max():.1e}")
