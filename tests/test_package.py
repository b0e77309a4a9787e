"""The built package, its layers, its optional parts and its compile cache."""

import ast
import os
import re
import shutil
import subprocess
import sys
import time
import zipfile

import pytest
from helpers import CASES, ROOT, answer_on, run_python

LAYERS = [
    "_runtime",
    "_materials",
    "_fortran",
    "_meshing",
    "_fem",
    "_voxels",
    "_cell",
    "_drivers",
    "_accuracy",
    "_reduction",
    "_calibration",
    "_hosts",
    "_pictures",
    "_files",
    "_runs",
    "_gallery",
    "_cli",
]


def fe2_without(module, *arguments, **options):
    code = f"import sys; sys.modules[{module!r}] = None; from fe2._cli.main import main; main()"
    return run_python("-c", code, *arguments, **options)


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS):
        for file in (ROOT / "fe2" / layer).rglob("*.py"):
            text = file.read_text()
            assert set(re.findall(r"(?:from|import) fe2\.(_\w+)", text)) <= set(
                LAYERS[: rank + 1]
            ), file
            assert not re.search(r"(from|import) (surrogate|torch)\b", text), file


def test_the_plugin_uses_only_public_names():
    private = {
        name
        for file in (ROOT / "fe2").rglob("*.py")
        for name in re.findall(r"def (_[a-z]\w*)\(self", file.read_text())
    }
    for file in (ROOT / "surrogate").rglob("*.py"):
        text = file.read_text()
        assert not re.search(r"fe2(\.\w+)*\._|from fe2\S* import [^\n]*(?<!as )\b_", text), file
        assert not private & set(re.findall(r"(?<!self)\.(_[a-z]\w*)", text)), file


def test_help_loads_nothing_heavy():
    done = run_python("-X", "importtime", "-m", "fe2", "--help")
    assert all(command in done.stdout for command in ("point", "run", "fit", "dataset"))
    assert not re.search(r"\| +(numpy|numba|mpi4py|torch|rich)$", done.stderr, re.M)


def test_a_law_at_a_point_loads_nothing_for_meshes(tmp_path):
    code = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules));"
        "from fe2._cli.main import main; main()"
    )
    done = run_python("-c", code, "point", CASES / "j2.toml", cwd=tmp_path)
    loaded = set(done.stdout.split())
    assert done.returncode == 0 and "fe2._materials.j2" in loaded
    assert not loaded & {"petsc4py", "basix", "dolfinx", "meshio", "h5py", "scipy.sparse", "rich"}
    assert not loaded & {"fe2._meshing", "fe2._cell", "fe2._reduction", "fe2._accuracy"}


def test_a_deferred_import_waits_for_a_call(tmp_path):
    (tmp_path / "heavy.py").write_text("print('loaded')\nclass Thing: size = 3")
    (tmp_path / "light.py").write_text(
        "from typing import TYPE_CHECKING\n"
        "from fe2._runtime.lazy import defer_imports\n"
        "if TYPE_CHECKING: from heavy import Thing\n"
        "defer_imports(globals())\n"
        "print(isinstance(1, Thing))\n"
        "print(isinstance(Thing(), Thing), isinstance(1, Thing), Thing.size)"
    )
    done = run_python("-c", "import light", cwd=tmp_path)
    assert done.stdout.split() == ["False", "loaded", "True", "False", "3"]


def test_a_model_loads_only_its_own_network():
    code = "import sys, surrogate; surrogate.load_model('paper-j2'); print(*sys.modules)"
    loaded = set(run_python("-c", code).stdout.split())
    assert "surrogate._serving.paper" in loaded
    assert not loaded & {"surrogate._networks", "numba", "torch", "scipy.interpolate"}


def test_only_training_needs_torch(tmp_path):
    def without(*arguments):
        return fe2_without("torch", *arguments, cwd=tmp_path)

    assert without("dataset", "j2", "--count", 2, "-o", "d.h5").returncode == 0
    assert "stress error" in without("point", CASES / "j2.toml", "--surrogate", "paper-j2").stderr
    done = without("run", CASES / "plate_fe2.toml", "--surrogate", "layered-lstm")
    assert done.returncode == 0 and "stress error about" in done.stderr
    done = without("train", "d.h5", "-o", "m")
    assert (
        done.returncode == 2 and "fe2[surrogate]" in done.stderr and "Traceback" not in done.stderr
    )


def test_a_missing_dolfinx_says_how_to_get_it(tmp_path):
    done = fe2_without("dolfinx", "point", CASES / "j2.toml", cwd=tmp_path)
    assert done.returncode == 2 and "fe2[dolfinx]" in done.stderr and "Traceback" not in done.stderr


def test_the_wheel_is_whole_and_runs_elsewhere(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "results", "data", "build", "__pycache__")
    )
    build = "from setuptools.build_meta import build_wheel; build_wheel('..')"
    assert run_python("-c", build, cwd=source).returncode == 0
    with zipfile.ZipFile(next(tmp_path.glob("fe2-*.whl"))) as wheel:
        wheel.extractall(site)
    models = {file.stem: file.stat().st_size for file in (site / "surrogate/models").iterdir()}
    assert (
        sorted(models) == ["layered-lstm", "paper-j2", "paper-layered"]
        and sum(models.values()) < 15e6
    )
    assert (site / "fe2/py.typed").exists() and (site / "surrogate/py.typed").exists()
    assert {f.relative_to(site) for f in site.glob("*/*/*.f")} == {
        f.relative_to(ROOT) for name in ("fe2", "surrogate") for f in ROOT.glob(f"{name}/*/*.f")
    }
    assert {f.relative_to(site) for f in site.glob("fe2/**/*.py")} == {
        f.relative_to(ROOT) for f in ROOT.glob("fe2/**/*.py")
    }
    arguments = "-m", "fe2", "point", CASES / "j2.toml", "--surrogate", "paper-j2"
    assert "stress error" in run_python(*arguments, cwd=site).stderr
    assert run_python("-m", "fe2", "example", "creep", cwd=site).returncode == 0
    assert run_python("-m", "fe2", "run", "creep.toml", cwd=site).returncode == 0


def test_freshly_compiled_and_cached_kernels_give_the_same_bits(tmp_path, monkeypatch):
    monkeypatch.setenv("FE2_CACHE", str(tmp_path))
    code = "answer = fe2.solve_point(coarse_cell(), WINDING).stress"
    assert answer_on(1, code) == answer_on(1, code)


def test_only_python_calls_a_kernel():
    functions = {"kernel": [], "inlined": []}
    for file in [*ROOT.glob("fe2/**/*.py"), *ROOT.glob("surrogate/**/*.py")]:
        for node in ast.walk(ast.parse(file.read_text())):
            for decorator in getattr(node, "decorator_list", []):
                functions.get(ast.unparse(decorator), []).append(node)
    called = {
        ast.unparse(node.func).rpartition(".")[2]
        for function in functions["kernel"] + functions["inlined"]
        for node in ast.walk(function)
        if isinstance(node, ast.Call)
    }
    assert called & {function.name for function in functions["inlined"]}
    assert not called & {function.name for function in functions["kernel"]}


def test_a_killed_compile_does_not_block_the_next_run(tmp_path):
    code = (
        "import fe2; mesh = fe2.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[[0, 1, 2, 3]]]);"
        "cell = fe2.Cell(mesh, {'all': fe2.Elastic(E=1, nu=0)}, backend='distributed');"
        "print(-cell.elastic_stiffness[0, 0])"
    )
    cold = os.environ | {"FE2_CACHE": str(tmp_path), "TMPDIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", code], env=cold) as process:
        while process.poll() is None and not any(tmp_path.glob("fe2-forms-*/*.c")):
            time.sleep(0.001)
        process.kill()
    assert not any(tmp_path.glob("form-libraries/*.so"))
    done = run_python("-c", code, env=cold, ranks=3)
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"-\d\.\d*", done.stdout)[0]) == pytest.approx(-1)


@pytest.mark.parametrize(
    ("command", "groups"),
    [
        ("mpirun -n 8 python demos/peric_benchmark.py", "base"),
        ("fe2 dataset j2 -o fit", "base"),
        ("fe2 fit --help", "base"),
        ("mpirun -n 2 fe2 fit case.toml", "base surrogate"),
        ("fe2 run case.toml --surrogate=paper-j2", "base"),
        ("python demos/plate_swap.py", "base"),
        ("python demos/own_network.py", "base surrogate"),
        ("pytest", "base dev surrogate"),
    ],
)
def test_run_installs_only_what_a_command_needs_and_only_once(tmp_path, command, groups):
    shutil.copytree(ROOT / "requirements", tmp_path / "requirements")
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    (tmp_path / ".venv/bin").mkdir(parents=True)
    for name in ("run", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    for name in ("python", "mpirun", "fe2", "pytest"):
        (tmp_path / ".venv/bin" / name).symlink_to(shutil.which("true"))
    (tmp_path / "requirements/setup.sh").write_text('install_group() { echo "$1"; }')
    first, second = (
        subprocess.run(["./run", *command.split()], cwd=tmp_path, capture_output=True, text=True)
        for _ in range(2)
    )
    assert (first.returncode, first.stderr.split(), second.stderr) == (0, groups.split(), "")
