"""Scans in the formats of other programs, and their cropping, binning and thresholds."""

import bz2
import gzip
import itertools
import json
import shutil
import tracemalloc
from pathlib import Path

import nrrd
import numpy as np
import pytest
import tifffile
from PIL import Image

import fe2
from fe2._meshing.image_files.loading import IMAGE_ENDINGS, load_scan
from fe2._meshing.voxel_report import voxel_report
from fe2._meshing.voxels import grid_of
from fe2._runtime.hdf5 import h5py

pytestmark = pytest.mark.filterwarnings("error::fe2.AccuracyWarning")

WRITTEN = Path(__file__).parent / "scans"  # by VTK and SimpleITK
GREY = (1000 + np.tensordot([100, 10, 1], np.indices((5, 4, 3)), 1)).astype(np.uint16)
BYTES = GREY.T.astype("<u2").tobytes()
CROP = [[1, 5], [0, 2], [1, 3]]
NRRD = "NRRD0004\ntype: unsigned short int\ndimension: 3\nsizes: 5 4 3\nendian: little\n"
META = "NDims = 3\nDimSize = 5 4 3\nElementType = MET_USHORT\n"


def scan_of(file, crop=None, **keys):
    keys = dict.fromkeys(["array", "axis_order", "shape", "dtype"]) | keys
    return load_scan(file, None, crop, 1, **keys)


def check(file, spacing=(1, 1, 1), **keys):
    """It holds GREY, as a whole and in a part."""
    scan = scan_of(file, **keys)
    assert np.array_equal(scan.values, GREY)
    assert np.divide(scan.spacing, scan.spacing[0]) == pytest.approx(spacing)
    assert np.array_equal(scan_of(file, CROP, **keys).values, GREY[1:, :2, 1:])


@pytest.fixture
def mesh_of(tmp_path):
    def create(values, **keys):
        np.save(tmp_path / "scan.npy", values)
        return fe2.image_mesh(tmp_path / "scan.npy", **keys)

    return create


@pytest.mark.parametrize(
    "file",
    [f for f in sorted(WRITTEN.glob("*.*")) if f.suffix in IMAGE_ENDINGS and f.suffix != ".raw"],
    ids=lambda file: file.name,
)
def test_files_of_vtk_and_itk(file):
    if file.stem == "plane":
        assert np.array_equal(scan_of(file).values, GREY[:, :, 0])
        assert np.array_equal(scan_of(file, CROP[:2]).values, GREY[1:, :2, 0])
        assert grid_of(fe2.image_mesh(file, threshold=1200)).spacing == pytest.approx([1, 2])
    else:
        check(file, [1, 2, 3])


@pytest.mark.parametrize("name", ["packed.mha", "packed.nrrd", "turned.mha", "points.vti"])
def test_a_cut_file_is_whole_or_refused(tmp_path, name):
    content = (WRITTEN / name).read_bytes()
    for length in range(0, len(content), 11):
        (tmp_path / name).write_bytes(content[:length])
        try:
            check(tmp_path / name, [1, 2, 3])
        except fe2.InputError:
            continue


@pytest.mark.parametrize(
    ("ending", "header", "data"),
    [
        ("nhdr", NRRD + "encoding: raw\nbyte skip: -1\ndata file: a b.dat", b"junk" + BYTES),
        ("nhdr", NRRD + "Encoding: RAW\nlineskip: 1\ndatafile: a b.dat\n", b"junk\n" + BYTES),
        (
            "nhdr",
            NRRD + "encoding: gz\nbyteskip: 2\ndatafile: a b.dat",
            gzip.compress(b"--" + BYTES),
        ),
        ("nhdr", NRRD + "encoding: bzip2\nsizes:=mine\ndata file: a b.dat", bz2.compress(BYTES)),
        ("nhdr", NRRD + "encoding: raw\ndata file: z%02d.dat 3 1 -1", b""),
        ("nhdr", NRRD + "encoding: raw\ndata file: LIST\nz03.dat\nz02.dat\nz01.dat", b""),
        ("mhd", META + "HeaderSize = -1\nElementDataFile = a b.dat", b"junk" + BYTES),
        ("mhd", META + "HeaderSize=4\nElementDataFile=.\\a b.dat\n", b"junk" + BYTES),
        ("mhd", META + "ElementByteOrderMSB = True\nElementDataFile = a b.dat", GREY.T.byteswap()),
        ("mhd", META + "ElementDataFile = z%02d.dat 3 1 -1", b""),
        ("mhd", META + "ElementDataFile = LIST 2D\nz03.dat\nz02.dat\nz01.dat", b""),
    ],
    ids=itertools.count(),
)
def test_detached_headers(tmp_path, ending, header, data):
    (tmp_path / "a b.dat").write_bytes(data if isinstance(data, bytes) else data.tobytes())
    for z in range(3):
        GREY.T[z].astype("<u2").tofile(tmp_path / f"z{3 - z:02}.dat")
    file = tmp_path / f"scan.{ending}"
    for encoding, newline in (("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")):
        file.write_text(header, encoding, newline=newline)
        check(file)


@pytest.mark.parametrize(
    "header",
    [
        {"spacings": [2, 4, 6], "encoding": "ascii"},
        {"spacings": [2, 4, 0.006], "units": ["um", "um", "mm"], "encoding": "bzip2"},
        {"axis mins": [0, 0, 0], "axis maxs": [4, 6, 6], "centerings": ["node"] * 3},
    ],
)
def test_the_spacing_of_nrrd(tmp_path, header):
    nrrd.write(str(tmp_path / "a.nrrd"), GREY.astype(">i4"), header)
    check(tmp_path / "a.nrrd", [1, 2, 3])


def test_headers_that_mislead(tmp_path):
    shutil.copy(WRITTEN / "detached.raw", tmp_path / "a.raw")

    def read(header):
        (tmp_path / "a.mhd").write_text(header + "ElementDataFile = a.raw")
        return scan_of(tmp_path / "a.mhd")

    for header, words in [
        (META.replace("USHORT", "UCHAR"), "120 bytes of data, but the header describes 60"),
        (META.replace("USHORT", "FLOAT"), "lacks 120"),
        (META + "ElementNumberOfChannels = 3\n", "3 channels"),
        (META + "TransformMatrix = 1 0 0 0.6 0.8 0 0 0 1\n", "skewed"),
    ]:
        with pytest.raises(fe2.InputError, match=words):
            read(header)
    with pytest.warns(fe2.AccuracyWarning, match="turned in space"):
        assert np.array_equal(read(META + "Rotation = .6 .8 0 -.8 .6 0 0 0 1\n").values, GREY)
    nrrd.write(str(tmp_path / "a.nrrd"), GREY, {"kinds": ["list", "domain", "domain"]})
    with pytest.raises(fe2.InputError, match="5 channels"):
        fe2.read_mesh(tmp_path / "a.nrrd")


def test_raw_files_and_arrays(tmp_path):
    check(WRITTEN / "detached.raw", shape=[5, 4, 3], dtype="uint16")
    GREY.astype(">f4").tofile(tmp_path / "a.vol")
    check(tmp_path / "a.vol", shape=[5, 4, 3], dtype=">float32", axis_order="xyz")
    np.savez_compressed(tmp_path / "a.npz", grey=np.asfortranarray(GREY), stack=GREY.T.copy())
    check(tmp_path / "a.npz", array="grey")
    check(tmp_path / "a.npz", array="stack", axis_order="zyx")
    for keys, words in [({}, "give `shape`"), ({"shape": [5, 4, 3]}, "2 a voxel.*`dtype`")]:
        with pytest.raises(fe2.InputError, match=words):
            fe2.image_mesh(WRITTEN / "detached.raw", **keys)
    with pytest.raises(fe2.InputError, match="`shape` does not apply"):
        fe2.image_mesh(WRITTEN / "packed.mha", shape=[3, 4, 5])


@pytest.mark.parametrize(
    "options", [{"photometric": "minisblack"}, {"imagej": True, "truncate": True}, {"ome": True}]
)
def test_a_part_of_a_tiff_stack(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", GREY.T[:, ::-1], metadata={"axes": "ZYX"}, **options)
    check(tmp_path / "a.tif")


def test_hdf5(tmp_path):
    with h5py.File(file := tmp_path / "a.h5", "w") as stored:
        stored.create_dataset("a/plain", data=GREY.T, chunks=(2, 2, 2), compression="gzip")
        stored["b/noted"] = GREY
        stored["b/noted"].attrs.update(permute_order="xyz", spacing=[1, 2, 3])
        stored["imagej"] = GREY.T
        stored["imagej"].attrs["element_size_um"] = [3, 2, 1]
        stored["labelled"] = GREY.transpose(2, 0, 1)
        for dimension, label in zip(stored["labelled"].dims, "zxy", strict=True):
            dimension.label = label
    check(file, array="plain", axis_order="zyx")
    check(file, [1, 2, 3], array="/b/noted")
    check(file, [1, 2, 3], array="imagej")
    check(file, array="labelled")
    with pytest.warns(fe2.AccuracyWarning, match="axis_order"):
        check(file, array="plain")
    with pytest.raises(fe2.InputError, match=r"a/plain, b/noted, .*`array`"):
        fe2.read_mesh(file)


@pytest.mark.parametrize("version", [6, 7])
def test_dream3d(tmp_path, version):
    with h5py.File(file := tmp_path / "a.dream3d", "w") as stored:
        image = stored.create_group("DataContainers/Image" if version == 6 else "DataStructure/A")
        for name, value in (("DIMENSIONS", [5, 4, 3]), ("SPACING", [0.25, 0.5, 0.75])):
            if version == 6:
                image[f"_SIMPL_GEOMETRY/{name}"] = value
            else:
                image.attrs[f"_{name}"] = value
        image["CellData/Phases"] = GREY.T[..., None]
        image["CellData/FeatureIds"] = GREY.T[..., None] + 1
        image["CellData/EulerAngles"] = np.zeros((3, 4, 5, 3))
        image["CellFeatureData/Phases"] = np.ones((9, 1))
    with pytest.warns(fe2.AccuracyWarning, match="not used: EulerAngles"):
        check(file, [1, 2, 3])
        assert np.array_equal(scan_of(file, array="FeatureIds").values, GREY + 1)


def test_a_huge_scan_is_refused_from_its_header_and_read_in_part(tmp_path):
    with (tmp_path / "a.raw").open("wb") as stream:
        stream.seek(1100**3 - 1)  # the rest takes no space
        stream.write(b"\7")
    (tmp_path / "a.mhd").write_text(
        "DimSize = 1100 1100 1100\nElementType = MET_UCHAR\nElementDataFile = a.raw"
    )
    (tmp_path / "a.nrrd").write_text(NRRD.replace("5 4 3", "1100 " * 3) + "encoding: gzip\n\n")
    text = (WRITTEN / "cells.vti").read_text()
    (tmp_path / "a.vti").write_text(text.replace("-2 3 1 5 0 3", "0 1100 " * 3))
    with h5py.File(tmp_path / "a.h5", "w") as stored:
        stored.create_dataset("a", [1100] * 3, "u1", chunks=True).attrs["axes"] = "zyx"
    for ending in ("mhd", "nrrd", "vti", "h5"):
        with pytest.raises(fe2.InputError, match=r"1100 x 1100 x 1100 .*512.*`crop`.*`bin = 3`"):
            fe2.read_mesh(tmp_path / f"a.{ending}")
    tracemalloc.start()
    mesh = fe2.image_mesh(tmp_path / "a.mhd", crop=[[1090, 1100]] * 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.argwhere(grid_of(mesh).labels).tolist() == [[9, 9, 9]] and peak < 30e6


def test_thresholds_follow_crop_and_bin(mesh_of):
    grey = np.random.default_rng(0).integers(200, 256, (9, 8, 6), np.uint8)
    keys = {"crop": [[1, 9], [0, 8], [0, 6]], "bin": [2, 1, 3], "spacing": [1, 1, 2]}
    with pytest.warns(fe2.AccuracyWarning, match="changes the fraction"):
        mesh = mesh_of(grey, threshold=[220, 230], **keys)
    expected = np.digitize(grey[1:].reshape(4, 2, 8, 1, 2, 3).mean(axis=(1, 3, 5)), [220, 230])
    assert np.array_equal(grid_of(mesh).labels, expected)
    assert mesh.points.max(axis=0) == pytest.approx([8, 8, 12])
    with pytest.warns(fe2.AccuracyWarning, match="left out: 1 of 9 along x|changes the") as caught:
        mesh_of(grey, threshold=228, bin=2)
    assert "left out" in str(caught[0].message)


def test_a_bin_of_phases_takes_the_commonest(mesh_of):
    phases = np.array([[0, 9, 5], [9, 5, 0]])
    assert np.array_equal(
        grid_of(mesh_of(np.kron(phases, np.ones((2, 2), int)), bin=2)).labels,
        [[0, 2, 1], [2, 1, 0]],
    )
    noise = np.random.default_rng(0).integers(0, 2, (400, 400))  # with ties in 3 bins of 8
    assert voxel_report(mesh_of(noise, bin=2))["fractions"]["1"] == pytest.approx(0.5, abs=0.01)
    with pytest.warns(fe2.AccuracyWarning, match="value 1 from 11.11% to 0.00%"):
        mesh_of(np.kron(np.ones((2, 2), int), np.diag([1, 0, 0])), bin=3)


@pytest.mark.parametrize("count", [1, 2])
def test_otsu_leaves_the_least_variance_within_the_phases(mesh_of, count):
    random = np.random.default_rng(count)
    grey = random.normal(random.choice([10, 10, 22, 36][: count + 2], (60, 60)), 3).astype(int)

    def variance(cuts):
        phase = np.digitize(grey, cuts)
        return sum(grey[phase == k].var() * np.sum(phase == k) for k in range(count + 1))

    best = min(itertools.combinations(np.unique(grey)[1:], count), key=variance)
    for values in (grey, grey * 1e-4 - 1, (grey * 997 + 3000).astype(">u2")):
        mesh = mesh_of(values, threshold=["otsu"] * count)
        assert np.array_equal(grid_of(mesh).labels, np.digitize(grey, best))
        used = voxel_report(mesh)["threshold"]
        assert np.array_equal(np.digitize(values, used), np.digitize(grey, best))


def test_otsu_warns_of_a_single_peak(mesh_of):
    random = np.random.default_rng(0)
    grey = random.normal(np.where(random.random((200, 200)) < 0.005, 50, 100), 10)
    with pytest.warns(fe2.AccuracyWarning, match="no valley"):
        mesh_of(grey, threshold="otsu")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "60 grey levels.*threshold"),
        ({"bin": [5, 4, 3]}, "grey levels"),
        ({"threshold": 0.5}, "no voxel is of phase 0.* from 1000 to 1432"),
        ({"threshold": [1200, 1100]}, "must rise"),
        ({"threshold": "auto"}, "otsu"),
        ({"threshold": True}, "finite number"),
        ({"crop": [[0, 5], [0, 4]]}, r"\[\[0, 5\], \[0, 4\], \[0, 3\]\]"),
        ({"crop": [[0, 5], [0, 5], [0, 3]]}, "end along y .* to 4"),
        ({"bin": 4}, "more than the 3 voxels along z"),
        ({"bin": 1.5}, "whole number"),
        ({"axis_order": "xy"}, "each axis once"),
    ],
)
def test_keys_that_are_refused(mesh_of, keys, words):
    with pytest.raises(fe2.InputError, match=words):
        mesh_of(GREY, **keys)


def test_a_case_reports_its_threshold_and_fractions(cli, tmp_path):
    Image.fromarray(np.array([[10, 12, 11, 90, 92]] * 2, np.uint8)).save(tmp_path / "a.png")
    (tmp_path / "a.toml").write_text("""
        path = { points = [[0, 0.01, 0]], steps = 1 }
        [material]
        type = "cell"
        boundary = "periodic"
        mesh = { type = "image", file = "a.png", threshold = "otsu" }
        phases.0 = { type = "elastic", E = 1.0, nu = 0.0 }
        phases.1 = { type = "elastic", E = 6.0, nu = 0.0 }
    """)
    for command, name in (("point", "summary"), ("properties", "properties")):
        done = cli(command, "a.toml", "-o", command)
        assert "threshold 51; fractions 0: 0.6000, 1: 0.4000" in done.out
        report = json.loads((tmp_path / command / f"{name}.json").read_text())
        assert report["geometry"][0]["threshold"] == [51]
    assert report["E_y"] == pytest.approx(3)


def test_a_mean_that_invents_a_phase_is_warned_of(tmp_path):
    grey = np.zeros((8, 8, 16), np.uint8)
    grey[..., 3:9], grey[..., 12:14] = 200, 100
    np.save(tmp_path / "scan.npy", grey)
    with pytest.warns(fe2.AccuracyWarning, match=r"of phase 1 from 12\.\d% to 37\.5%"):
        fe2.image_mesh(tmp_path / "scan.npy", threshold=[50, 150], bin=2)


def test_the_mesh_command_segments_a_grey_scan(cli, tmp_path):
    grey = np.random.default_rng(0).normal(100, 5, (8, 8, 8))
    grey[:4] += 100
    np.save(tmp_path / "scan.npy", grey)
    for level in ("otsu", "150"):
        done = cli("mesh", "scan.npy", "--threshold", level, "--bin", "2")
        assert done.code == 0 and "32" in done.out, done.err


@pytest.mark.parametrize("order", ["yxc", "tyx"])
def test_hdf5_channels_and_times_are_no_slices(tmp_path, order):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("grey", data=np.ones((4, 4, 4), np.uint8)).attrs["axes"] = order
    with pytest.raises(fe2.InputError, match="channels or times"):
        fe2.image_mesh(tmp_path / "scan.h5")
