"""A model from `kinematic`, over steps of other lengths than its own."""

from typing import Any

import numpy as np

from .._inputs.checks import fits_in_memory, real_array
from .arguments import finite_array
from .base import BaseModel
from .blocks import Kinematic


def require_room(dt: Any, states: int) -> None:
    fits_in_memory("The model", 48 * real_array("dt", dt).size * states**2, "Use a Stream.")


def powers_of_dt(model: BaseModel) -> dict[str, np.ndarray]:
    """Of each entry of F, Q and c. It is empty if the model is not kinematic."""
    motion = model._description and model._description.find(Kinematic)
    return motion.powers_of_dt() if motion else {}


def at_lengths(model: BaseModel, lengths: np.ndarray) -> dict[str, np.ndarray]:
    """The arrays that change, for steps of these lengths. Fitted noises are stretched alike."""
    require_room(lengths, model.n_states)
    ratio, arrays = lengths / model._dt, {}
    for name, powers in powers_of_dt(model).items():
        own = vars(model)[name]
        if name != "transition_offset" or own.any():
            with np.errstate(over="ignore", invalid="ignore"):
                factors = ratio.reshape(ratio.shape + (1,) * powers.ndim) ** powers
            try:
                arrays[name] = own * finite_array("a power of dt", factors)
            except ValueError as error:
                raise ValueError(f"dt does not fit the model: {error}") from None
    return arrays
