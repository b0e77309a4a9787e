"""Compiles an exported UMAT with all checks, and calls it as a solver would."""

import ctypes
import subprocess

import numpy as np

LAYOUT = {"plane_stress": (2, 1, [0, 1, 2]), "plane_strain": (3, 1, [0, 1, 3])}
LAYOUT["3d"] = (3, 3, list(range(6)))
SHEARS = [(0, 1), (0, 2), (1, 2)]
ABAQUS, CALCULIX = 1e36, -1.0  # the PNEWDT that each hands over


def compiled(source, *more):
    library = source.with_suffix(".so")
    flags = "-shared -fPIC -cpp -std=f2008 -fcheck=all -finit-real=nan -Werror=line-truncation"
    done = subprocess.run(
        ["gfortran", *flags.split(), source, *more, "-o", library], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return library


class Point:
    def __init__(self, library, hypothesis, states, name="CELL", host=ABAQUS, symbol="umat_"):
        self.umat = getattr(ctypes.CDLL(str(library)), symbol)
        self.direct, self.shear, self.places = LAYOUT[hypothesis]
        self.strain, self.stress = np.zeros((2, self.direct + self.shear))
        self.state = np.zeros(states)
        self.elastic_energy, self.dissipation = np.zeros((2, 1))
        self.name = np.frombuffer(name.encode().ljust(80), np.uint8)
        self.host = host
        self.constants = [0.0]
        self.gradients = np.zeros((2, 9))  # DFGRD0 and DFGRD1, column after column

    def rotated(self, vector, rotation, shear):
        """`shear` is 2 for a strain, and 1 for a stress."""
        pairs = [(i, i) for i in range(self.direct)] + SHEARS[: self.shear]
        rows, columns = np.transpose(pairs)
        factors = np.where(rows == columns, 1, shear)
        tensor = np.zeros((3, 3))
        tensor[rows, columns] = tensor[columns, rows] = vector / factors
        return (rotation @ tensor @ rotation.T)[rows, columns] * factors

    def step(self, strain, out_of_plane=0.0, rotation=None, step=(0, 0, 0, 0)):
        """The stress, the tangent and PNEWDT, which is 1 if the UMAT left it alone.

        `step` starts with the first four fields of a `Step`.
        """
        time, duration, temperature, heating = map(float, step[:4])
        heating *= self.host == ABAQUS
        clock = [[np.nan, time - duration], [duration], [temperature - heating], [heating]]
        if rotation is None:
            rotation = np.eye(3)
        elif self.host == ABAQUS:
            self.strain = self.rotated(self.strain, rotation, 2)
            self.stress = self.rotated(self.stress, rotation, 1)
        size, cut = len(self.strain), np.array([self.host])
        change, tangent = np.full(size, float(out_of_plane)), np.zeros((size, size))
        change[self.places] = strain - self.strain[self.places]
        counts = [np.array([n], np.int32) for n in (self.direct, self.shear, size, len(self.state))]
        arrays = [self.stress, self.state, tangent, self.elastic_energy, self.dissipation]
        arrays += [*np.zeros((5, 6)), self.strain, change, *map(np.array, clock), *np.zeros((2, 2))]
        arrays += [self.name, *counts, np.array(self.constants), np.int32([len(self.constants)])]
        arrays += [np.zeros(3), rotation.flatten("F"), cut, np.zeros(1), *self.gradients]
        arrays += [*np.zeros((6, 9))]
        self.umat(*(ctypes.c_void_p(a.ctypes.data) for a in arrays), ctypes.c_size_t(80))
        accepted = cut[0] == self.host
        if accepted:
            self.strain += change
        in_plane = tangent.T[np.ix_(self.places, self.places)]
        return self.stress[self.places], in_plane, 1 if accepted else cut[0]
