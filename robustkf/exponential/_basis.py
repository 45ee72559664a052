"""The curves that `general` fits."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._inputs.annotations import Floats
from .._inputs.checks import real_array, real_number, whole_number

MOST_FUNCTIONS = 64  # functions; the core's LARGEST_WINDOW holds four values for each


@dataclass(frozen=True, eq=False)
class Basis:
    """A set of n functions of time, whose weighted sum `general` fits to a series.

    The functions are written as a vector z(j), where j counts the steps ahead of the present. They
    must obey ``z(j + 1) = shift @ z(j)``, as polynomials, sinusoids and exponentials do.

    ``a + b`` is the basis with the functions of ``a`` and then those of ``b``, and ``len(a)`` is
    their number, which is at most 64. Both parameters can be read back as attributes.

    Parameters
    ----------
    origin : array_like of shape (n,)
        z(0), the values of the functions at the present step.
    shift : array_like of shape (n, n)
        The invertible matrix that moves the functions on by one step.

    See Also
    --------
    polynomial : The basis of a polynomial.
    sinusoids : The basis of a season.

    Examples
    --------
    A constant, and a part that decays by a tenth at each step:

    >>> import numpy as np
    >>> import robustkf as rk
    >>> basis = rk.exponential.polynomial(0) + rk.exponential.Basis([1.0], [[0.9]])
    >>> len(basis)
    2
    >>> y = 20 + 50 * 0.9 ** np.arange(15)
    >>> result = rk.exponential.general(y, basis, forgetting=0.9)
    >>> print(f"{result.forecast(100)[-1]:.1f}")
    20.0
    """

    origin: Floats
    shift: Floats

    if TYPE_CHECKING:  # The fields are arrays, but the arguments may be lists.

        def __init__(self, origin: ArrayLike, shift: ArrayLike) -> None: ...

    def __post_init__(self) -> None:
        for name in ("origin", "shift"):
            array = np.array(real_array(name, getattr(self, name)), np.float64)
            if not np.isfinite(array).all():
                raise ValueError(f"{name} holds NaN or infinity. Give finite numbers.")
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        n = self.origin.size
        if self.origin.shape != (n,) or self.shift.shape != (n, n) or not 1 <= n <= MOST_FUNCTIONS:
            raise ValueError(
                f"origin has shape {self.origin.shape} and shift {self.shift.shape}. "
                f"Give (n,) and (n, n), for 1 to {MOST_FUNCTIONS} functions."
            )
        if not self.origin.any():
            raise ValueError("origin is all zero, so every function is. Give z(0).")
        if np.linalg.slogdet(self.shift)[0] == 0:
            raise ValueError(
                "shift is singular, so the functions have no past. Give an invertible matrix."
            )

    def __len__(self) -> int:
        return len(self.origin)

    def __add__(self, other: "Basis") -> "Basis":
        if not isinstance(other, Basis):
            return NotImplemented
        corner = np.zeros((len(self), len(other)))
        shift = np.block([[self.shift, corner], [corner.T, other.shift]])
        return Basis(np.concatenate([self.origin, other.origin]), shift)


def polynomial(degree: int) -> Basis:
    """Make the basis 1, j, ..., j ** degree, where j counts the steps ahead.

    Parameters
    ----------
    degree : int
        The highest power, from 0 to 5.

    Returns
    -------
    Basis
        The ``degree + 1`` functions, for `general`.

    Examples
    --------
    >>> import numpy as np
    >>> import robustkf as rk
    >>> squares = np.arange(20.0) ** 2
    >>> result = rk.exponential.general(squares, rk.exponential.polynomial(2), forgetting=0.9)
    >>> print(result.forecast(2).round())
    [400. 441.]
    """
    powers = range(whole_number("degree", degree, 0, 5) + 1)
    shift = np.array([[math.comb(i, j) for j in powers] for i in powers])
    return Basis(np.eye(len(powers))[0], shift)


def sinusoids(period: float, harmonics: int = 1) -> Basis:
    """Make the basis of a season from its first few harmonics.

    The functions are ``cos(2 pi k j / period)`` and ``sin(2 pi k j / period)`` for k from 1 to
    ``harmonics``, where j counts the steps ahead. There is no constant among them, so add
    ``polynomial(0)`` for a level.

    Parameters
    ----------
    period : float
        The number of steps in a season. It is at least 2, and need not be whole.
    harmonics : int, default 1
        The number of harmonics, at most ``period / 2`` and at most 32.

    Returns
    -------
    Basis
        The cosine and the sine of each harmonic, for `general`. The sine for ``k = period / 2`` is
        zero at every step, and is left out.

    Examples
    --------
    >>> import robustkf as rk
    >>> len(rk.exponential.sinusoids(12, harmonics=2))
    4
    >>> len(rk.exponential.polynomial(0) + rk.exponential.sinusoids(12, harmonics=6))
    12
    """
    period = real_number("period", period, 2, math.inf, "[)")
    harmonics = whole_number("harmonics", harmonics, 1, min(int(period / 2), MOST_FUNCTIONS // 2))
    shift = np.zeros((2 * harmonics, 2 * harmonics))
    for k in range(harmonics):
        angle = 2 * math.pi * (k + 1) / period
        cos, sin = math.cos(angle), math.sin(angle)
        shift[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] = [[cos, -sin], [sin, cos]]
    n = 2 * harmonics
    if n == period:
        n -= 1  # The last sine is zero at every step.
    return Basis(np.tile([1.0, 0.0], harmonics)[:n], shift[:n, :n])


def powers_applied(start: np.ndarray, matrix: np.ndarray, count: int) -> np.ndarray:
    """Rows start, matrix @ start, ..., (count, n), by doubling."""
    rows = start[None]
    while len(rows) < count:
        rows, matrix = np.concatenate([rows, rows @ matrix.T]), matrix @ matrix
    return rows[:count]


@lru_cache(16)
def median_terms(basis: Basis) -> int:
    """How many leading functions are 1 and j, whose coefficients can start from medians."""
    for count in (2, 1):
        if (
            len(basis) >= count
            and np.array_equal(basis.origin[:count], [1, 0][:count])
            and np.array_equal(basis.shift[:count], np.tri(count, len(basis)))
        ):
            return count
    return 0
