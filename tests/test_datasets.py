import subprocess
import sys
import time

import h5py
import numpy as np
import pytest
from helpers import STEEL, error, run_python

import fe2
import surrogate
from surrogate._data.families import sample_descriptors
from surrogate._data.paths import is_of_paper_kind, paper_path, structural_path


@pytest.mark.parametrize("seed", range(5))
def test_the_papers_path_is_a_quintic_through_knots_in_range(seed):
    path, time = paper_path(np.random.default_rng(seed)), np.linspace(0, 1, 101)
    assert not path[0].any() and (np.abs(path[::20]) <= [0.05, 0.05, 0.1]).all()
    assert np.allclose(
        np.polynomial.polynomial.polyval(time, np.polyfit(time, path, 5)[::-1]).T, path
    )
    assert (
        is_of_paper_kind(path)
        and not is_of_paper_kind(path[::2])
        and not is_of_paper_kind(path / 100)
    )


def test_samples_stay_in_their_bounds():
    rng = np.random.default_rng(0)
    for _ in range(200):
        fraction, *rest = sample_descriptors("layered", rng)
        thickness, location = np.reshape(rest, (2, 3))
        edges = np.concatenate(
            [[0], np.column_stack([location, location + thickness]).ravel(), [1]]
        )
        assert np.diff(edges).min() >= 0.05 and fraction == pytest.approx(thickness.sum())
        path = structural_path(rng, np.diag([30.0, 9, 4]), 0.15)
        assert not path[0].any() and 0.005 <= np.linalg.norm(path, axis=1).max() <= 0.15 + 1e-12


def test_any_number_of_ranks_gives_the_same_file(cli, tmp_path):
    command = ["dataset", "layered", "--count", 5, "--size", 0.4, "--seed", 7]
    assert cli(*command, "-o", "one.h5").code == 0
    assert run_python("-m", "fe2", *command, "-o", "three.h5", ranks=3).returncode == 0
    assert (tmp_path / "one.h5").read_bytes() == (tmp_path / "three.h5").read_bytes()
    with h5py.File("one.h5") as file:
        assert file["stress"].shape == (5, 101, 3) and "gamma_xy" in file.attrs["conventions"]
    about = surrogate.load_dataset("one.h5").about
    assert (about["seed"], about["mesh_size"], about["material"]["boundary"]) == (7, 0.4, "linear")


def test_a_killed_job_resumes(cli, refused, tmp_path):
    command = ["dataset", "j2", "--count", "300", "-o", "killed.h5"]
    journal = tmp_path / "killed.h5.partial/0.samples"
    with subprocess.Popen([sys.executable, "-m", "fe2", *command]) as process:
        while process.poll() is None and not (journal.exists() and journal.stat().st_size > 5e5):
            time.sleep(0.002)
        process.kill()
    journal.write_bytes(journal.read_bytes()[:-100])
    refused([*command, "--seed", 1], "unfinished data set")
    assert cli(*command).code == 0 and not journal.exists()
    whole = surrogate.generate_dataset("j2", "whole.h5", count=300)
    assert (surrogate.load_dataset("killed.h5").stress == whole.stress).all()
    refused(command, "exists", "--overwrite")


class Brittle(fe2.J2):
    def update(self, strain, state):
        if strain[:, 0].max() > 0.04:
            raise fe2.ConvergenceError("snapped")
        return super().update(strain, state)


def test_failed_samples_are_recorded_and_reported(tmp_path):
    with pytest.warns(fe2.AccuracyWarning, match="of 12 samples failed.*snapped"):
        data = surrogate.generate_dataset(Brittle(**STEEL), tmp_path / "d.h5", count=12)
    failed = np.flatnonzero(data.length == 0)
    assert len(data) == 12 and 0 < len(failed) < 12
    assert sorted(map(int, data.about["failures"])) == failed.tolist()
    good = data[data.length > 0]
    assert error(good.stress[0], fe2.solve_point(fe2.J2(**STEEL), good.strain[0]).stress) == 0


def test_broken_and_newer_files_are_named(refused, tmp_path):
    surrogate.generate_dataset("j2", "d.h5", count=3)
    (tmp_path / "cut.h5").write_bytes((tmp_path / "d.h5").read_bytes()[:9000])
    refused(["train", "cut.h5", "-o", "m"], "cut.h5", "truncated")
    with h5py.File("d.h5", "r+") as file:
        file.attrs["format_version"] = 2
    refused(["train", "d.h5", "-o", "m"], "version 2", "Upgrade")
