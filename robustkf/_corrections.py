"""The picture of how each method corrects an innovation."""

from typing import Any

import numpy as np

from . import _plots
from ._calibrate.covariances import covariance_path
from ._compare import named_methods
from ._filter import filter
from ._inputs.checks import real_number
from ._model.model import Model, require_linear


def plot_corrections(model: Model, methods: Any = None, *, reach: float = 8, ax: Any = None) -> Any:
    """Draw each method's correction of the signal against the first sensor's innovation.

    Both are in standard deviations of the settled innovation, out to `reach`. `model` must be
    constant, and `methods` is as for `compare`. Returns the axes.
    """
    system = require_linear(model, "plot_corrections")._system
    if system.steps is not None or system.series is not None:
        raise ValueError(f"model must be constant and for one series, but is {model!r}.")
    z = np.linspace(0, real_number("reach", reach, 0, np.inf), 161)
    path = covariance_path(model).last()
    settled = path.model.replace(initial_mean=0, transition_offset=0, observation_offset=0)
    sd, y = np.sqrt(path.S[0, 0, 0]), np.zeros((len(z), 1, system.m))
    y[:, 0, 0] = z * sd
    ax = _plots.new_axes(ax)
    for i, (name, method) in enumerate(named_methods(methods, model).items()):
        signal = filter(settled, y, method, keep="signal").signal[:, 0, 0]
        ax.plot(z, signal / sd, ("-", "--", "-.")[i % 3], label=name)
    ax.set(xlabel="innovation / sd", ylabel="correction of the signal / sd", xlim=(0, reach))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
