"""fe2 deletes, moves or replaces only what it wrote, and never an input."""

import csv

import pytest
from helpers import CASES, PULLED, STEEL, edited_case, grid
from matplotlib.figure import Figure

import fe2
import surrogate

BYSTANDERS = [
    *("checkpoint/model.pt", "checkpoint/mine.safetensors", "checkpoint/old/index.safetensors"),
    *("zoom-lens.png", "zoom-1.png", "fields/step-by-step.vtu", "response.csv", "notes.txt"),
]


def plant(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("my work")
    return lambda: all((folder / name).read_text() == "my work" for name in names)


def solve(folder, **options):
    return fe2.solve_structure(grid(1, 1), fe2.J2(**STEEL), PULLED, [1], output=folder, **options)


def test_other_files_in_the_folder_survive_every_flag(tmp_path):
    intact = plant(tmp_path, *BYSTANDERS)
    for options in ({}, {"resume": True}, {"overwrite": True}):
        solve(tmp_path, **options)
        assert intact()


@pytest.mark.parametrize("flag", ["resume", "overwrite"])
@pytest.mark.parametrize(
    "name", ["summary.json", "reactions.csv", "fields.pvd", "fields/step-00001.vtu", "checkpoint"]
)
def test_a_file_in_the_way_is_refused_before_any_work(tmp_path, name, flag):
    intact = plant(tmp_path, name)
    with pytest.raises(fe2.InputError, match=name):
        solve(tmp_path, **{flag: True})
    assert intact() and sum(path.is_file() for path in tmp_path.rglob("*")) == 1


def test_a_picture_that_the_user_redrew_is_theirs(tmp_path):
    solve(tmp_path)
    Figure().savefig(tmp_path / "reactions.png")
    with pytest.raises(fe2.InputError, match=r"reactions\.png is in the way"):
        solve(tmp_path, overwrite=True)
    # The first release marked neither its pictures nor its summary.
    summary = tmp_path / "summary.json"
    summary.write_text(summary.read_text().replace('  "format_version": 1,\n', ""))
    assert solve(tmp_path, resume=True).summary["converged"]


def test_an_input_is_never_an_output(cli, refused, tmp_path):
    assert cli("point", CASES / "j2.toml", "-o", ".").code == 0
    table, case = (
        (tmp_path / "response.csv").read_text(),
        edited_case(tmp_path, "j2", ('"j2.path.csv"', '"response.csv"')),
    )
    refused(["point", case, "-o", ".", "--overwrite"], "response.csv is an input")
    refused(["dataset", case, "-o", case, "--overwrite"], "case.toml is an input")
    refused(["fit", case, "-o", case, "--overwrite"], "case.toml is an input")
    with pytest.raises(fe2.InputError, match="is an input"):
        fe2.load_case(case).solve(output=".")
    assert (tmp_path / "response.csv").read_text() == table
    surrogate.generate_dataset("j2", "d.h5", count=2)
    refused(["train", "d.h5", "-o", "d.h5", "--overwrite"], "d.h5 is an input")


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("thesis.h5", ["dataset", "j2", "--count", 1, "-o", "thesis.h5", "--overwrite"]),
        ("d.h5.partial/recipe.json", ["dataset", "j2", "--count", 1, "-o", "d.h5", "--overwrite"]),
        ("photo.png", ["mesh", CASES / "plate.msh", "-o", "photo.png"]),
    ],
)
def test_overwrite_is_only_for_earlier_outputs(refused, tmp_path, name, command):
    intact = plant(tmp_path, name)
    refused(command, "in the way")
    assert intact()


def test_a_journal_takes_only_its_own_files_with_it(tmp_path):
    intact = plant(tmp_path, "d.h5.partial/notes.txt")
    assert len(surrogate.generate_dataset("j2", tmp_path / "d.h5", count=1)) == 1 and intact()


def test_a_line_break_in_a_name_does_not_split_the_header(tmp_path):
    mesh = fe2.Mesh([[0, 0], [1, 0], [0, 1]], [[[0, 1, 2]]], edges={"a\rb": [[0, 2]]})
    for _ in range(2):
        held = [fe2.Boundary("a\rb", ux=0, uy=0)]
        fe2.solve_structure(mesh, fe2.J2(**STEEL), held, [1], output=tmp_path, overwrite=True)
    with (tmp_path / "reactions.csv").open(newline="") as file:
        assert [len(row) for row in csv.reader(file)] == [4, 4, 4]
