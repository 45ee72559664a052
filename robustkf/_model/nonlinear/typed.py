"""Terms that know their NumPy type, and what casts and ufuncs do to them.

NumPy's rules of promotion are not repeated here. `values` asks NumPy for the type of each result.
"""

from typing import Any, NamedTuple

import numpy as np

from . import integers
from .formulas import ON_FLOATS, ON_MASKS, rounded_to_float16
from .graph import Graph
from .integers import Integer
from .terms import Term, Untraceable, as_term

BOOL, INT, FLOAT = np.dtype(bool), np.dtype(int), np.dtype(float)
UFUNCS = frozenset(ON_FLOATS.keys() | integers.ON_INTEGERS.keys())  # the names of those traced


class Typed(NamedTuple):
    term: Term
    dtype: np.dtype
    bound: int = 1  # on the size of an integer or a mask, as in `Integer`


def traced_type(dtype: Any) -> np.dtype:
    """The type that stands for this one.

    Rounding to float32 would take away a value's slopes, so that is computed as float64.
    """
    dtype = np.dtype(dtype)
    if dtype.kind not in "biufO":
        raise Untraceable(f"has a value of type {dtype} where a real number is needed.")
    return dtype if dtype.kind in "biu" or dtype == np.float16 else FLOAT


def constant(graph: Graph, number: Any, dtype: np.dtype) -> Typed:
    bound = abs(int(number)) if dtype.kind in "iu" else 1
    return Typed(as_term(graph, number), dtype, bound)


def cast(a: Typed, dtype: np.dtype) -> Typed:
    """astype."""
    if a.dtype == dtype:
        return a
    if dtype == BOOL:
        return Typed(a.term != 0, dtype)
    if dtype == FLOAT or a.dtype == BOOL:
        return Typed(a.term, dtype)
    if dtype == np.float16:
        if a.dtype == FLOAT:
            raise Untraceable("rounds to float16, which has no derivative. Leave that out.")
        return Typed(rounded_to_float16(a.term), dtype)
    if a.dtype.kind == "f":
        term, bound = integers.from_float(a.term, dtype)
    else:
        term, bound = integers.wrapped(Integer(a.term, a.bound), dtype)
    return Typed(term, dtype, bound)


def computed(name: str, dtype: np.dtype, operands: list[Typed]) -> Typed:
    """The ufunc of this name, whose result has this type.

    So have its operands, unless it is a comparison or another test, whose result is a mask.
    """
    if dtype.kind in "iu":
        if name in integers.NEED_EVERY_BIT or name in ("add", "subtract"):
            _refuse_rounded_constants(operands)
        term, bound = integers.computed(name, dtype, [Integer(a.term, a.bound) for a in operands])
        return Typed(term, dtype, bound)
    formula = ON_MASKS[name] if dtype == BOOL and name in ON_MASKS else ON_FLOATS[name]
    term = formula(*(a.term for a in operands))
    return Typed(rounded_to_float16(term) if dtype == np.float16 else term, dtype)


def _refuse_rounded_constants(operands: list[Typed]) -> None:
    for a in operands:
        size = abs(a.term.constant or 0)
        if size == float(a.bound) and size != a.bound:
            raise Untraceable(
                f"computes with the integer {a.bound}, which a double cannot hold exactly. Keep "
                "integers below 2**53, or compute that part beforehand and pass it in inputs."
            )
