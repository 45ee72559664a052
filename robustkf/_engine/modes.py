"""The flags and the optional arrays that the filtering core knows. Any other name is an error.

The core asks for every one of them, and has no defaults of its own: see _kernels/api/call.pxi.
"""

from collections.abc import Collection
from typing import NoReturn, TypedDict


class Modes(TypedDict, total=False):
    """How the core runs a model and a rule. A plan has them all."""

    origin: int  # the steps that were taken before this run
    predict_first: bool  # the first step of all begins with a prediction
    added_steps: int  # steps put before the caller's first, which messages do not count
    tolerant: bool  # a series that overflows gets NaN, and does not end the run
    stepwise: bool  # look for an overflow after each step, and not each tile
    single: bool  # a classical filter of one sensor may take the loops of single.pxi
    finite_cuts: bool  # a state that starts afresh gets a wide variance, and not an infinite one
    smoothing: bool
    lag: int  # of the smoother; 0 for all the data
    farthest_move: float  # see `carry_back` in _kernels/loops/linked.pxi; 0 for no limit
    judged: bool  # the smoother is asked only for the signal and its variance
    affine_signal: bool  # a nonlinear model's signal is that of its linearisation
    tape_settled: bool  # the tape's last record holds for ever
    tape_gaps: bool  # the tape was recorded with missing values


DEFAULT_MODES = Modes(
    origin=0,
    predict_first=False,
    added_steps=0,
    tolerant=False,
    stepwise=False,
    single=False,
    finite_cuts=False,
    smoothing=False,
    lag=0,
    farthest_move=0,
    judged=False,
    affine_signal=False,
    tape_settled=False,
    tape_gaps=False,
)

# Arrays by (series, step, item) that a plan may lack. The core is then given None.
OPTIONAL_ARRAYS = (
    "transition_offset",
    "observation_offset",
    "prior.factor",
    "origins",  # each series' own `origin`
    "extra",  # more variance for each value; infinite leaves it out
    "cuts",  # the states that start afresh at each step
    "path",  # the states at which to linearise a nonlinear model...
    "seen_path",  # ...and those for its observation function, if they differ
    "spreads",  # whether each step of an unscented filter takes sigma points
    "surprises",  # the record of excursions that Mixture starts from
    "tape",
    "tape_beliefs",
)
OPTIONAL_KERNELS = ("linearizer", "adapter", "escort", "gemm")


def refuse_unknown(kind: str, names: Collection[str], known: Collection[str]) -> NoReturn:
    unknown = min(name for name in names if name not in known)
    raise TypeError(f"There is no {kind} {unknown!r}. The names are {', '.join(sorted(known))}.")
