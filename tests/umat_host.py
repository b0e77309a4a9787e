"""Compiles an exported UMAT with all checks, and calls it as a solver would."""

import ctypes
import subprocess

import numpy as np

LAYOUT = {"plane_stress": (2, 1, [0, 1, 2]), "plane_strain": (3, 1, [0, 1, 3])}
LAYOUT["3d"] = (3, 3, list(range(6)))


def compiled(source):
    library = source.with_suffix(".so")
    flags = "-shared -fPIC -cpp -std=f2008 -fcheck=all -finit-real=nan -Werror=line-truncation"
    done = subprocess.run(
        ["gfortran", *flags.split(), source, "-o", library], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return library


class Point:
    def __init__(self, library, hypothesis, states):
        self.umat, self.state = ctypes.CDLL(str(library)).umat_, np.zeros(states)
        self.direct, self.shear, self.places = LAYOUT[hypothesis]
        self.strain, self.stress = np.zeros((2, self.direct + self.shear))

    def step(self, strain, out_of_plane=0.0):
        """The stress, the tangent and PNEWDT."""
        size, spare, cut = len(self.strain), np.zeros(20), np.ones(1)
        change, tangent = np.full(size, out_of_plane), np.zeros((size, size))
        change[self.places] = strain - self.strain[self.places]
        counts = [np.array([n], np.int32) for n in (self.direct, self.shear, size, len(self.state))]
        arrays = [self.stress, self.state, tangent, *[spare] * 7, self.strain, change]
        arrays += [*[spare] * 7, *counts, *[spare] * 4, cut, *[spare] * 9]
        self.umat(*(ctypes.c_void_p(a.ctypes.data) for a in arrays), ctypes.c_size_t(80))
        if cut[0] == 1:
            self.strain += change
        return self.stress[self.places], tangent.T[np.ix_(self.places, self.places)], cut[0]
