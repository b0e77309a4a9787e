"""One periodic packing of spheres, on a grid of any size."""

import numpy as np

COUNT, FRACTION = 12, 0.25
RADIUS = (3 * FRACTION / (4 * np.pi * COUNT)) ** (1 / 3)


def _periodic(offset: np.ndarray) -> np.ndarray:
    return offset - np.round(offset)


def particles(voxels: int) -> np.ndarray:
    """1 in the spheres and 0 around them, indexed [x, y, z]."""
    rng = np.random.default_rng(0)
    centres = np.empty((0, 3))
    while len(centres) < COUNT:
        centre = rng.random(3)
        if (np.linalg.norm(_periodic(centres - centre), axis=1) > 2.15 * RADIUS).all():
            centres = np.vstack([centres, centre])
    image = np.zeros((voxels,) * 3, np.uint8)
    along = (np.arange(voxels) + 0.5) / voxels
    for centre in centres:
        x, y, z = _periodic(along - centre[:, None]).astype(np.float32) ** 2
        image[x[:, None, None] + y[:, None] + z < RADIUS**2] = 1
    return image
