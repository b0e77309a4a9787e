"""A rolled sheet that thins easily, with Voce's hardening."""

from typing import Any

import numpy as np

import fe2


class Sheet(fe2.Plasticity):
    r: float  # Lankford's ratio
    first: float
    gain: float
    rate: float

    def yield_function(self, stress: Any, p: Any) -> Any:
        xx, yy, zz, xy, xz, yz = stress
        normal = self.r * (xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2
        shear = (4 * self.r + 2) * xy**2 + 3 * (1 + self.r) * (xz**2 + yz**2)
        strength = self.first + self.gain * (1 - np.exp(-self.rate * p))
        return np.sqrt((normal + shear) / (1 + self.r)) - strength
