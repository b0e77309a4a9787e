"""Random two-scale problems, and a run's true error."""

from structures import block, plate_mesh

# isort: split
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import fe2
from fe2 import Boundary
from fe2._drivers.fields import structure_fields
from fe2._drivers.structure import StructureDriver

ACCURACIES = (0.02, 0.01, 0.005, 0.002, 0.001)
LOADS = ("bending", "shear", "cycles", "force", "punch", "notch", "collapse", "springback", "ring")
FIRST_TIMED_SEED = 5000  # from here on, the laws are viscous, thermal or non-associated
TIMED_LAWS = ("norton", "paraboloid", "viscoelastic", "hill", "drucker_prager")


def fibre_mesh(rng: np.random.Generator) -> fe2.Mesh:
    centres = np.array([[0.27, 0.3], [0.73, 0.33], [0.48, 0.73]]) + rng.uniform(-0.04, 0.04, (3, 2))
    disks = "".join(
        f"Disk({2 + i}) = {{{x}, {y}, 0, {rng.uniform(0.12, 0.17)}}};\n"
        for i, (x, y) in enumerate(centres)
    )
    script = f"""SetFactory("OpenCASCADE"); Rectangle(1) = {{0, 0, 0, 1, 1}};\n{disks}
    BooleanFragments{{ Surface{{:}}; Delete; }}{{}}
    Physical Surface("fibre") = {{2:4}}; Physical Surface("matrix") = {{5}};
    MeshSize{{ Point{{:}} }} = 0.13; Mesh.ElementOrder = 2;"""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "fibres.geo").write_text(script)
        return fe2.read_mesh(Path(folder, "fibres.geo"))


def random_cell(rng: np.random.Generator, kind: str, may_be_perfect: bool) -> tuple[fe2.Cell, str]:
    """The soft phase yields at a strain of 0.002 to 0.006."""
    plane = str(rng.choice(["plane_stress", "plane_strain"]))
    boundary, slope = str(rng.choice(["linear", "periodic"])), 10 ** rng.uniform(-3, -1)
    if may_be_perfect and rng.random() < 0.4:
        slope = 0.0
    strength = rng.uniform(0.002, 0.006)
    soft = fe2.J2(E=1, nu=0.3, yield_stress=strength, hardening=slope, hypothesis=plane)
    stiff: fe2.Material = fe2.Elastic(E=rng.uniform(3, 30), nu=0.25, hypothesis=plane)
    if rng.random() < 0.3:
        stiff = fe2.J2(E=3, nu=0.25, yield_stress=3 * strength, hardening=0.1, hypothesis=plane)
    phases: dict[str, fe2.Material]
    if kind == "porous":
        mesh = fe2.void_mesh(void_fraction=rng.uniform(0.05, 0.3), size=0.14)
        phases = {"matrix": soft}
    elif kind == "layered":
        layers = 0.05 + 0.65 * rng.dirichlet(np.ones(7))
        mesh = fe2.layered_mesh(location=layers.cumsum()[:6:2], thickness=layers[1::2], size=0.35)
        phases = {"host": stiff, "inclusion": soft}
    else:
        mesh, phases = fibre_mesh(rng), {"matrix": soft, "fibre": stiff}
        mesh = mesh.with_formulation("bbar") if plane == "plane_strain" else mesh
    label = f"{kind:7} {plane[6:]} {boundary:8} H/E {slope:.0e}"
    return fe2.Cell(mesh, phases, boundary=boundary), label


def mapped(mesh: fe2.Mesh, mapping: Callable[[Any, Any], Any], **sets: Any) -> fe2.Mesh:
    """The mesh with its nodes moved. `sets` are masks of further named nodes."""
    return fe2.Mesh(
        np.column_stack(mapping(*mesh.points.T)),
        mesh.elements,
        edges=mesh.edges,
        node_sets={name: np.flatnonzero(mask) for name, mask in sets.items()},
    )


def random_structure(rng: np.random.Generator, load: str, cell: fe2.Cell) -> dict[str, Any]:
    """The mesh, boundaries, factors and probes. The first boundary is the one that is loaded."""
    strain = rng.uniform(0.008, 0.03)
    clamp = Boundary("bottom", ux=0, uy=0)
    symmetry = [Boundary("left", ux=0), Boundary("bottom", uy=0)]
    factors = fe2.linear_path([1, rng.uniform(-0.8, 0.5)], 6)
    monotonic = fe2.linear_path([1], 10)

    def strength(axis: int) -> float:
        """The cell's uniaxial stress at that strain."""
        control = ["strain" if index == axis else "stress" for index in range(3)]
        path = fe2.linear_path([strain * np.eye(3)[axis]], 5)
        return float(fe2.solve_point(cell, path, control=control).stress[-1, axis])

    probe: list[float]
    if load == "bending":
        mesh, probe = block(2, 6, 4, 13), [2, 3]
        held = [Boundary("top", ux=12 * strain), clamp]
    elif load == "shear":
        mesh, probe = block(6, 3, 10, 5), [6, 1.5]
        held = [Boundary("top", ux=4 * strain, uy=0), clamp]
    elif load == "cycles":
        mesh, probe = plate_mesh(1), [5, 0]
        held = [Boundary("top", uy=8 * strain), *symmetry]
        factors = fe2.linear_path([0.6, -0.8, 1, -1], 4)
    elif load == "force":  # half of the plate's width carries the load
        mesh, probe = plate_mesh(1), [0, 5]
        held = [Boundary("top", traction=[0, rng.uniform(0.38, 0.5) * strength(1)]), *symmetry]
    elif load == "punch":
        mesh, probe, factors = block(4, 3, 8, 6), [2, 3], monotonic
        x, y = mesh.points.T
        mesh = mapped(mesh, lambda x, y: (x, y), punch=(y > 2.999) & (x < 1.001))
        held = [Boundary("punch", uy=-2.5 * strain), Boundary("left", ux=0), clamp]
    elif load == "notch":  # a quarter of a bar with two round notches
        depth = rng.uniform(0.3, 0.5)

        def notched(x: Any, y: Any) -> Any:
            height = 3 * y * (0.25 + 0.75 * y)
            return 2 * x * (1 - depth * np.exp(-((height / 0.6) ** 2))), height

        mesh, probe, factors = mapped(block(1, 1, 6, 8), notched), [2 * (1 - depth), 0], monotonic
        held = [Boundary("top", uy=1.5 * strain), *symmetry]
    elif load in ("collapse", "springback"):  # a cantilever, whose plastic moment is its strength
        mesh, probe = block(2, 6, 4, 13), [1, 6]
        share = rng.uniform(0.95, 1.05) if load == "collapse" else rng.uniform(0.8, 0.95)
        held = [Boundary("top", traction=[share * strength(1) / 12, 0]), clamp]
        factors = monotonic if load == "collapse" else fe2.linear_path([1, 0], [8, 3])
    else:  # a quarter of a thick ring under pressure, which is then let off

        def ring(x: Any, y: Any) -> Any:
            return (1 + x) * np.cos(y), (1 + x) * np.sin(y)

        mesh, probe = mapped(block(1, np.pi / 2, 5, 10), ring), [1, 0]
        pressure = rng.uniform(0.75, 0.9) * np.log(2) * min(strength(0), strength(1))
        held = [Boundary("left", pressure=pressure), Boundary("top", ux=0), symmetry[1]]
        factors = fe2.linear_path([1, 0], [8, 3])
    return {"mesh": mesh, "boundaries": held, "factors": factors, "probes": {"probe": probe}}


def random_problem(seed: int) -> tuple[dict[str, Any], float, str]:
    """The arguments of `solve_structure`, an accuracy, and a label."""
    if seed >= FIRST_TIMED_SEED:
        return timed_problem(seed)
    rng = np.random.default_rng(seed)
    load = LOADS[seed % len(LOADS)]
    kind = str(rng.choice(["layered", "porous", "fibre"]))
    cell, label = random_cell(rng, kind, may_be_perfect=load in ("punch", "notch"))
    problem = random_structure(rng, load, cell) | {"material": cell, "tolerance": 1e-6}
    return problem, ACCURACIES[seed % 5], f"{label} {load:10}"


def timed_law(rng: np.random.Generator, kind: str, plane: str) -> fe2.Material:
    """It yields at a strain of 0.002 to 0.006, and creeps or relaxes within a time of about 1."""
    keys: dict[str, Any] = {"E": 1, "nu": 0.35, "hypothesis": plane, "expansion": 5e-5}
    if kind == "viscoelastic":
        prony = [[rng.uniform(0.2, 0.45), 0, 10 ** rng.uniform(-1, 1)] for _ in range(2)]
        return fe2.Viscoelastic(**keys, prony=prony)
    strength = rng.uniform(0.002, 0.006)
    keys |= {"yield_stress": strength, "hardening": 10 ** rng.uniform(-2, -1)}
    if kind == "norton" or rng.random() < 0.5:
        exponent = rng.uniform(1, 6)
        keys["norton"] = [strength * 0.01 ** (-1 / exponent), exponent]
    if kind == "paraboloid":
        ratio, plastic_nu = rng.uniform(1.1, 1.6), rng.uniform(0.25, 0.45)
        return fe2.Paraboloid(**keys, compression_ratio=ratio, plastic_nu=plastic_nu)
    if kind == "hill":
        return fe2.Hill(**keys, ratios=rng.uniform(0.85, 1.2, 6))
    if kind == "drucker_prager":
        friction = rng.uniform(10, 30)
        dilation = friction * rng.uniform(0.4, 1)
        return fe2.DruckerPrager(**keys, friction_angle=friction, dilation_angle=dilation)
    return fe2.J2(**keys)


def timed_problem(seed: int) -> tuple[dict[str, Any], float, str]:
    """A structure is cooled, loaded, held, and partly unloaded while it warms again."""
    rng = np.random.default_rng(seed)
    kind = TIMED_LAWS[seed % 5]
    plane = str(rng.choice(["plane_stress", "plane_strain"]))
    boundary = str(rng.choice(["linear", "periodic"]))
    soft = timed_law(rng, kind, plane)
    keys: dict[str, Any] = {"nu": 0.25, "hypothesis": plane, "expansion": 5e-6}
    stiff = fe2.Elastic(E=rng.uniform(3, 30), **keys)
    if is_porous := rng.random() < 0.3:
        cell_mesh = fe2.void_mesh(void_fraction=rng.uniform(0.05, 0.3), size=0.2)
        phases = {"matrix": soft}
    else:
        cell_mesh = fe2.fibre_mesh(arrangement="square", fraction=rng.uniform(0.2, 0.5), size=0.25)
        phases = {"matrix": soft, "fibre": stiff}
    cell = fe2.Cell(cell_mesh, phases, boundary=boundary)
    load = ("pull", "shear", "force")[seed % 3]
    strain = rng.uniform(0.006, 0.015)
    symmetry = [Boundary("left", ux=0), Boundary("bottom", uy=0)]
    if load == "pull":
        mesh, held = plate_mesh(1.5), [*symmetry, Boundary("top", uy=8 * strain)]
    elif load == "shear":
        clamp = Boundary("bottom", ux=0, uy=0)
        mesh, held = block(6, 3, 7, 4), [clamp, Boundary("top", ux=4 * strain, uy=0)]
    else:
        # Half of the plate's width carries the load, at about its stress for this strain.
        test = fe2.solve_point(
            cell,
            fe2.linear_path([[0, strain, 0]], 5),
            time=np.linspace(0, 5, 6),
            temperature=np.zeros(6),
            control=("stress", "strain", "stress"),
        )
        pull = rng.uniform(0.38, 0.5) * test.stress[-1, 1]
        mesh, held = plate_mesh(1.5), [*symmetry, Boundary("top", traction=[0, pull])]
    steps = [3, 5, 4, 3]
    cold = -rng.uniform(30, 120)
    problem = {
        "mesh": mesh,
        "material": cell,
        "boundaries": held,
        "factors": fe2.linear_path([0, 0, 1, 1, rng.uniform(0, 0.5)], steps),
        "time": fe2.linear_path(np.cumsum([0, 1, 1, rng.uniform(1, 10), 1]), steps),
        "temperature": fe2.linear_path([0, cold, cold, cold, cold / 2], steps),
        "tolerance": 1e-6,
    }
    label = f"{kind:14} {'porous' if is_porous else 'fibre':6} {plane[6:]} {boundary:8} {load:5}"
    return problem, ACCURACIES[seed % 4], label


class Outcome(NamedTuple):
    """All but the last two are by step. The stress is weighted, so that its norm is that of the
    field. `peaks` are those of the von Mises stress and of the plastic strain."""

    stress: Any
    displacement: Any
    reactions: Any
    probes: Any
    peaks: Any
    seconds: float
    summary: dict[str, Any]


def solved(**problem: Any) -> Outcome:
    """`seconds` is the processor's time, which other load on the machine changes little."""
    advance, steps = StructureDriver.advance, dict[StructureDriver, list[Any]]()
    noting_seconds = 0.0

    def noting(driver: StructureDriver, *step: Any) -> None:
        nonlocal noting_seconds
        advance(driver, *step)
        start = time.process_time()
        fields = structure_fields(driver)
        peaks = [fields.von_mises.max(), fields.equivalent_plastic_strain.max()]
        steps.setdefault(driver, []).append((fields.stress, fields.displacement, peaks))
        noting_seconds += time.process_time() - start

    start = time.process_time()
    with mock.patch.object(StructureDriver, "advance", noting):
        result = fe2.solve_structure(**problem)
    seconds = time.process_time() - start - noting_seconds
    # A check solves the structure again, with another model than the result's.
    analysis = min(
        reversed(steps.values()), key=lambda rows: np.abs(rows[-1][0] - result.fields.stress).max()
    )
    stress, displacement, peaks = map(np.array, zip(*analysis, strict=True))
    moved = [each.name for each in problem["boundaries"] if each.ux or each.uy]
    return Outcome(
        stress * np.sqrt(result.fields.weight)[:, None],
        displacement,
        np.array([result.reactions[name] for name in moved]),
        np.array(list(result.probes.values())),
        peaks,
        seconds,
        result.summary,
    )


def reference(problem: dict[str, Any], file: Path | None) -> Outcome:
    """Full FE², which is kept in the `file`, without its summary."""
    if file and file.exists():
        with np.load(file) as stored:
            return Outcome(**stored, summary={})
    truth = solved(**problem)
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, **{k: v for k, v in truth._asdict().items() if k != "summary"})
    return truth


class Errors(NamedTuple):
    """Relative ones. The `curve` is the reactions, or else the displacements. `displacement` is
    the worse of the whole history's and the probes'. The `von_mises` peak is the worse of the
    whole run's and the last step's, which counts as no less than a quarter of the former."""

    stress: float
    curve: float
    displacement: float
    von_mises: float
    plastic_strain: float


def errors(run: Outcome, truth: Outcome) -> Errors:
    def relative(values: Any, true: Any, order: float = 2) -> float:
        size = np.linalg.norm(np.ravel(true), order) if np.size(true) else 0.0
        return float(np.linalg.norm(np.ravel(values - true), order) / size) if size else 0.0

    displacement = relative(run.displacement, truth.displacement)
    reactions = relative(run.reactions, truth.reactions, np.inf)
    probes = [relative(*pair, np.inf) for pair in zip(run.probes, truth.probes, strict=True)]
    von_mises, plastic_strain = map(relative, run.peaks.max(axis=0), truth.peaks.max(axis=0))
    last_peak = max(truth.peaks[-1, 0], truth.peaks[:, 0].max() / 4)
    return Errors(
        relative(run.stress, truth.stress),
        reactions if truth.reactions.size else displacement,
        max([displacement, *probes]),
        max(von_mises, abs(run.peaks[-1, 0] - truth.peaks[-1, 0]) / last_peak),
        plastic_strain,
    )
