"""Polynomials in several coordinates, each of which runs from -1 to 1."""

import itertools
import math
from functools import cache

import numpy as np

from surrogate._types import Floats, Indices

_HIGHEST_DEGREE = 7
_EXACT = 1e-10  # an error that no higher degree need improve on


@cache
def exponents(variables: int, degree: int) -> Indices:
    """[terms, variables], of a full polynomial. Those of a lower degree come first."""
    rows = [
        np.bincount(np.array(chosen, int), minlength=variables)
        for total in range(degree + 1)
        for chosen in itertools.combinations_with_replacement(range(variables), total)
    ]
    return np.array(rows).reshape(len(rows), variables)


def terms(coordinates: Floats, degree: int) -> Floats:
    """[..., terms]: the products of Chebyshev polynomials, in the order of `exponents`."""
    # Complex, so that it holds outside the ranges too.
    angles = np.arccos(coordinates.astype(complex))
    powers = exponents(coordinates.shape[-1], degree)
    return np.cos(angles[..., None, :] * powers).real.prod(axis=-1)


def fit_polynomial(coordinates: Floats, values: Floats) -> tuple[int, Floats, float]:
    """Fit `values` [samples, columns] with the degree that best predicts each from the others.

    Returns that degree, the coefficients [terms, columns], and the root mean square of that error.
    """
    samples, variables = coordinates.shape
    fits = []
    for degree in range(_HIGHEST_DEGREE + 1):
        if degree > 1 and 2 * math.comb(variables + degree, degree) > samples:
            break
        basis = terms(coordinates, degree)
        inverse = np.linalg.pinv(basis)
        leverage = np.einsum("pt,tp->p", basis, inverse)
        if degree and leverage.max() > 1 - 1e-9:  # too few samples to leave one out
            break
        coefficients = inverse @ values
        left_out = (values - basis @ coefficients) / (1 - leverage[:, None])
        fits.append((degree, coefficients, float(np.sqrt(np.mean(left_out**2)))))
        if fits[-1][2] < _EXACT:
            break
    return min(fits, key=lambda fit: fit[2])
