"""What a builder's model is made of: its blocks, in the order of their states.

The builders make their matrices from a description, and the model keeps it for as long as its
transition has that form. Whoever needs a season's period, the regressors' states or the powers of
dt asks the description. A model that was written as matrices has none.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np

from .._inputs.checks import one_of
from .arguments import LARGEST_SIZE
from .blocks import (
    KINDS,
    MOST_ORDER,
    Block,
    Kinematic,
    Level,
    Parameter,
    Regression,
    Season,
    Slope,
    Values,
    diagonal_of,
    numbered,
    read_diagonal,
)
from .start import StationaryStart

BlockT = TypeVar("BlockT", bound=Block)

_ROUNDING = 1e-13  # the relative error of a matrix that is made again from its own values


@dataclass(frozen=True, eq=False)
class Description:
    blocks: tuple[Block, ...]

    def __post_init__(self) -> None:
        if self.n_states > LARGEST_SIZE:
            raise ValueError(
                f"The components need {self.n_states:,} states together, but a model may have "
                f"{LARGEST_SIZE:,}. Give long seasons a few harmonics, or leave something out."
            )

    @property
    def n_states(self) -> int:
        return sum(block.n_states for block in self.blocks)

    def places(self, kind: type[BlockT]) -> Iterator[tuple[BlockT, slice]]:
        """The blocks of this class, each with its states."""
        first = 0
        for block in self.blocks:
            end = first + block.n_states
            if isinstance(block, kind):
                yield block, slice(first, end)
            first = end

    def find(self, kind: type[BlockT]) -> BlockT | None:
        return next((block for block in self.blocks if isinstance(block, kind)), None)

    @property
    def is_constant(self) -> bool:
        """Whether it is the same for all series and steps."""
        motion = self.find(Kinematic)
        return motion is None or motion.dt.size == 1

    def _noises(self) -> list[str]:
        motion = self.find(Kinematic)
        return numbered("noise", 1 if motion is None else motion.dims)

    def parameters(self) -> list[Parameter]:
        """Those of the blocks in order, and then the variances of the sensors."""
        own = [parameter for block in self.blocks for parameter in block.parameters()]
        return [*own, *map(Parameter.variance, self._noises())]

    def state_names(self) -> list[str]:
        return [name for block in self.blocks for name in block.state_names()]

    def tied(self) -> list[range]:
        """The states whose noises have one variance between them."""
        return [range(states.start, states.stop) for _, states in self.places(Season)]

    def start(self) -> StationaryStart | None:
        """None if all states start diffuse."""
        groups = tuple(
            tuple(range(states.start, states.stop))
            for block, states in self.places(Block)
            if block.starts_stationary
        )
        return StationaryStart(groups, sets_mean=True, required=False) if groups else None

    def transition(self, values: Values) -> np.ndarray:
        F = _block_diagonal([block.transition(values) for block in self.blocks])
        for _, states in self.places(Slope):
            F[..., states.start - 1, states.start] = 1
        return F

    def arrays(self, values: Values) -> dict[str, np.ndarray]:
        """The arguments of `Model` that depend on the parameters."""
        return {
            "transition": self.transition(values),
            "transition_cov": _block_diagonal([b.transition_cov(values) for b in self.blocks]),
            "observation_cov": diagonal_of(values, self._noises()),
        }

    def observation(self, regressors: np.ndarray | None) -> np.ndarray:
        """H, given a regression's (T, k) or (B, T, k) regressors."""
        row = np.concatenate([block.observation() for block in self.blocks], -1)
        if regressors is None:
            return row
        H = np.empty((*regressors.shape[:-1], *row.shape))
        H[:] = row
        for _, states in self.places(Regression):
            H[..., 0, states] = regressors
        return H

    def _read(self, F: np.ndarray, Q: np.ndarray) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for block, states in self.places(Block):
            values |= block.read(F[..., states, states], Q[..., states, states])
        return values

    def has_transition(self, F: np.ndarray) -> bool:
        """Whether some values of the parameters give this F."""
        n = self.n_states
        if F.shape[-1] != n:
            return False
        with np.errstate(all="ignore"):
            return self._agree(self.transition(self._read(F, np.zeros((n, n)))), F)

    def values(self, arrays: Mapping[str, np.ndarray]) -> dict[str, Any] | None:
        """The inverse of `arrays`. None if no values give them, as when Q has been made full."""
        R, noises = arrays["observation_cov"], self._noises()
        if R.shape[-1] != len(noises):
            return None
        values = self._read(arrays["transition"], arrays["transition_cov"])
        values |= read_diagonal(R, noises)
        same = self._agree(self.transition(values), arrays["transition"]) and all(
            _close(made, arrays[name], 0)
            for name, made in self.arrays(values).items()
            if name != "transition"
        )
        return values if same else None

    def _agree(self, made: np.ndarray, F: np.ndarray) -> bool:
        return _close(made, F, max(block.rounding for block in self.blocks))

    def document(self) -> list[dict[str, Any]]:
        """For the model file and for pickles."""
        return [
            {"kind": block.kind} | {field.name: vars(block)[field.name] for field in fields(block)}
            for block in self.blocks
        ]

    @classmethod
    def from_document(cls, document: Any, F: np.ndarray) -> "Description":
        """`F` is the transition that was stored with it."""
        blocks: list[Block] = []
        for entry in document:
            own = dict(entry)
            one_of("the kind of a block", kind := own.pop("kind"), KINDS)
            if kind == Slope.kind and not (blocks and isinstance(blocks[-1], Level)):
                raise ValueError("it has a slope that does not follow a level")
            blocks.append(KINDS[kind](**own))
        description = cls(tuple(blocks))
        if not description.has_transition(F):
            raise ValueError("its blocks do not give its transition")
        return description

    @classmethod
    def from_dt(cls, dt: Any, F: np.ndarray) -> "Description":
        """Model file 2 says of a kinematic model only how long its step is."""
        n = F.shape[-1]
        for size in range(1, MOST_ORDER + 2):
            if n % size == 0:
                description = cls((Kinematic(n // size, size - 1, dt),))
                if description.is_constant and description.has_transition(F):
                    return description
        raise ValueError("it has a dt, but its transition is not kinematic")


def _block_diagonal(parts: list[np.ndarray]) -> np.ndarray:
    """Of stacks, whose leading axes broadcast."""
    if len(parts) == 1:
        return parts[0]
    n, first = sum(part.shape[-1] for part in parts), 0
    M = np.zeros((*np.broadcast_shapes(*(part.shape[:-2] for part in parts)), n, n))
    for part in parts:
        end = first + part.shape[-1]
        M[..., first:end, first:end], first = part, end
    return M


def _close(made: np.ndarray, given: np.ndarray, rounding: float) -> bool:
    try:
        return bool((np.abs(made - given) <= _ROUNDING * np.abs(given) + rounding).all())
    except ValueError:  # They are for other numbers of series or steps.
        return False
