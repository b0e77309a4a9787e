"""Runs the demos, and the code blocks of the README and the manual."""

import re
import subprocess
import sys

import pytest
from helpers import CASES, ROOT, reaction_error, read_csv, run_python, summary

import fe2
import surrogate
from fe2 import plugins

BLOCK = re.compile(r"(?:`([\w.]+\.toml)`:\n\n)?```(\w+)\n(.*?)```", re.S)
PEAK_FORCE = 0.7198  # of the demos' plate, by FE²
NUMBER = re.compile(r"-?\d+\.?\d*(?:e-?\d+)?")


@pytest.fixture
def clone(tmp_path, monkeypatch):
    for name in ("demos", "meshes"):
        (tmp_path / name).symlink_to(ROOT / name)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def numbers(text):
    return [float(number) for number in NUMBER.findall(text)]


def run_blocks(page, folder):
    """A `text` block is what the block before it must have printed, to 1 %. Returns the outputs."""
    outputs = []
    for name, language, code in BLOCK.findall((ROOT / page).read_text()):
        if language == "toml":
            (folder / name).write_text(code)
        elif language == "text":
            printed = [numbers(line) for line in outputs[-1].splitlines()]
            for line in code.splitlines():
                assert pytest.approx(numbers(line), rel=0.01, abs=1e-5) in printed, outputs[-1]
        else:
            # These tests are `./run pytest`, and run in the environment that `./run` would make.
            script = code.replace("./run pytest", "").replace("./run ", "")
            command = (
                [sys.executable, "-c", code] if language == "python" else ["bash", "-ec", script]
            )
            done = subprocess.run(command, capture_output=True, text=True, timeout=400)
            assert done.returncode == 0, done.stderr
            outputs.append(done.stdout)
    return outputs


def demo(name, *arguments, ranks=1):
    done = run_python(f"demos/{name}.py", *arguments, ranks=ranks)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_readme(clone):
    on_eight = run_blocks("README.md", clone)[0]
    assert "PASSED" in on_eight and (clone / "results/peric_benchmark/peric_benchmark.png").exists()
    finest = numbers(on_eight.splitlines()[6])
    assert finest[2] == pytest.approx(
        read_csv(CASES / "peric.expected.csv")["sig_xx"][-1], rel=3e-3
    )


def test_the_manuals_first_page(clone):
    run_blocks("docs/index.md", clone)
    names = "reduced", "lstm"
    reduced, network = (read_csv(f"results/{name}/reactions.csv")["top_fy"] for name in names)
    estimates = [summary(clone / "results" / name)["surrogate_error"] for name in names]
    assert estimates[0] < 5e-3 and estimates[1] < 0.02
    assert 0 < reaction_error(network, reduced) < sum(estimates)


@pytest.mark.parametrize(
    "page",
    [
        "tutorial",
        "error_budget",
        "large_strain",
        "calibration",
        "parameters",
        "api",
        "architecture",
        "laws",
        "own_solver",
        "users_umat",
    ],
)
def test_manual(clone, page):
    outputs = run_blocks(f"docs/{page}.md", clone)
    assert len(outputs) == (ROOT / f"docs/{page}.md").read_text().count("```text") > 0


def test_plate_demo(clone):
    assert numbers(demo("plate_fe2", ranks=2))[0] == pytest.approx(PEAK_FORCE, rel=1e-3)
    assert (clone / "results/plate_fe2/two_scales.png").exists()


def test_swap_demo(clone):
    assert 0 < numbers(demo("plate_swap", ranks=2))[0] < 1.5


def test_cure_stress_demo(clone):
    lines = demo("cure_stress").splitlines()
    as_made, cooled = (numbers(line)[0] for line in lines if line.startswith("compression"))
    assert 0.3 < numbers(lines[0])[0] < 0.58 * 1.3 and cooled < 0.5 * as_made
    assert (clone / "results/cure_stress.png").exists()


def test_scan_demo(clone):
    moduli, part = (numbers(line) for line in demo("scan_to_part", 20).splitlines()[:2])
    reuss, voigt = 1 / (0.8 / 70e3 + 0.2 / 400e3), 0.8 * 70e3 + 0.2 * 400e3
    assert reuss < min(moduli) < max(moduli) < voigt and 0 < part[1] <= 1
    assert (clone / "results/scan_to_part/scan_to_part.png").exists()


def test_lattices_demo(clone):
    gyroid, octet, bcc = (numbers(line)[0] for line in demo("lattices", 40).splitlines()[:3])
    assert 1 < gyroid < 1.7 and 1 < octet < 1.7 and 2 < bcc < 3


def test_own_network_demo(clone):
    assert numbers(demo("own_network"))[0] == pytest.approx(0.3695, rel=1e-3)


@pytest.mark.parametrize(("part", "allowed"), [(2, 2.0), (3, 1.0)])
def test_paper_demos(clone, part, allowed):
    errors = [numbers(line)[-1] for line in demo(f"paper_part{part}").splitlines() if "%" in line]
    assert len(errors) == 9 and 0 < max(errors) < allowed
    assert len(list((clone / f"results/paper_part{part}").glob("*.png"))) == 4


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs/api.md").read_text()
    assert [
        name for name in fe2.__all__ + plugins.__all__ + surrogate.__all__ if f"`{name}" not in page
    ] == []
    assert all(
        getattr(package, name) for package in (fe2, plugins, surrogate) for name in package.__all__
    )
