"""The gallery's cases, the schema of case files, and the manual's site."""

import json
import shlex
import shutil
import tomllib

import jsonschema
import pytest
from helpers import ROOT, run_python

from fe2._files.json_schema import case_schema
from fe2._gallery import NAMES, example_named

SMALLER = {
    "necking": [("uz = 7.0", "uz = 0.2"), ("steps = 35", "steps = 1")],
    "laminate": [("[2, 8]", "[1, 1]"), ("400.0", "100.0")],
    "lattice": [("steps = 5", "steps = 1"), ("-0.02", "-0.005")],
    "graded": [("steps = 5", "steps = 2")],
}


@pytest.mark.parametrize("name", NAMES)
def test_an_example_runs_from_its_copy(cli, tmp_path, name):
    if name == "own_umat" and not shutil.which("gfortran"):
        pytest.skip("needs gfortran")
    printed = cli("example", name).out.splitlines()[1:]
    case = tmp_path / f"{name}.toml"
    for old, new in SMALLER.get(name, ()):
        assert old in case.read_text()
        case.write_text(case.read_text().replace(old, new))
    for command in printed:
        done = cli(*shlex.split(command)[1:])
        assert done.code == 0 and "warning" not in done.err, done.err
    assert list(tmp_path.glob(f"results/{name}/*.png"))


def test_an_example_replaces_no_file_of_the_users(cli, refused, tmp_path):
    (tmp_path / "plate.geo").write_text("mine")
    refused(["example", "swap"], "plate.geo exists")
    assert [file.name for file in tmp_path.iterdir()] == ["plate.geo"]
    assert len(cli("example").out.splitlines()) == len(NAMES)


def test_the_gallerys_page_shows_the_present_cases():
    page = (ROOT / "docs/gallery.md").read_text()
    for name in NAMES:
        lines = example_named(name).files[0].read_text().splitlines()
        assert [line for line in lines if line.lstrip("# ") not in page] == []


def test_the_schema_takes_every_case_and_no_misspelt_key(cli):
    assert json.loads(cli("schema").out) == case_schema()
    validator = jsonschema.Draft7Validator(case_schema())
    folders = "fe2/_gallery", "demos/cases", "tests/cases", "benchmarks/families"
    for file in (file for folder in folders for file in (ROOT / folder).glob("*.toml")):
        assert validator.is_valid(tomllib.loads(file.read_text())), file
    text = example_named("graded").files[0].read_text()
    for key in ("yield_stress", "arrangement", "steps"):
        assert not validator.is_valid(tomllib.loads(text.replace(key, key[:-1])))


def test_the_site_builds_with_no_warning(tmp_path):
    done = run_python("-m", "mkdocs", "build", "-f", ROOT / "mkdocs.yml", "-d", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "compression_ratio" in (tmp_path / "keys.html").read_text()
    assert "solve_structure" in (tmp_path / "python.html").read_text()
    assert "--check-mesh" in (tmp_path / "options.html").read_text()
