"""How far, and for how long, one outlier's effect spreads."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _plots
from ._engine.plan import make_plan
from ._engine.run import run
from ._inputs.annotations import Floats
from ._inputs.checks import fits_in_memory, real_number, whole_number
from ._inputs.data import Data
from ._model.model import Model, require_linear
from ._results import Described


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Described):
    """How one error spreads through the filter and the smoother, as `sensitivity` returns it.

    Attributes
    ----------
    filtered : ndarray of shape (steps, n, n)
        An error D in the filtered state at step ``at`` becomes the error ``filtered[t] @ D`` at
        step t. The matrix is zero before that step, and the identity at it.
    smoothed : ndarray of shape (steps, n, n)
        The same error D becomes the error ``smoothed[t] @ D`` in the smoothed state at step t, at
        earlier steps too.
    at : int
        The step of the error.

    Examples
    --------
    >>> import robustkf as rk
    >>> found = rk.sensitivity(rk.structural(), at=20, steps=50)
    >>> print(found.filtered[19:23, 0, 0].round(2))
    [0.   1.   0.38 0.15]
    >>> print(found.smoothed[19:23, 0, 0].round(2))
    [0.28 0.72 0.28 0.11]
    """

    filtered: Floats
    smoothed: Floats
    at: int

    def absorbed_after(self, tolerance: float = 0.01) -> int | None:
        """Count the steps that the filter takes to forget the error.

        Parameters
        ----------
        tolerance : float, default 0.01
            The error is forgotten once the 2-norm of ``filtered[t]`` is below this.

        Returns
        -------
        int or None
            The number of steps from ``at`` until that first happens, or None if it does not happen
            within the steps that were computed.
        """
        real_number("tolerance", tolerance, 0, np.inf)
        small = np.linalg.norm(self.filtered[self.at :], 2, axis=(1, 2)) < tolerance
        return int(small.argmax()) if small.any() else None

    def plot(self, ax: Any = None) -> Any:
        """Draw the 2-norms of ``filtered`` and ``smoothed`` against the step.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return _plots.sensitivity(self, ax)


def _carry_back(model: Model, at: int, errors: np.ndarray) -> np.ndarray:
    """J[t] ... J[at-1] errors: the smoother's answer if exact sensors read each column at `at`."""
    n, m = model.n_states, model.n_observed
    H, R = model.observation, model.observation_cov
    model = model.replace(
        observation=np.concatenate([H, np.broadcast_to(np.eye(n), (*H.shape[:-2], n, n))], -2),
        observation_cov=np.pad(R, [(0, 0)] * (R.ndim - 2) + [(0, n)] * 2),
        observation_offset=0,
    )
    y = np.full((n, at + 1, m + n), np.nan)
    y[:, :at, :m], y[:, at, m:] = 0, errors.T
    plan = make_plan(model._system).changed(smoothing=True)
    carried = run(plan, Data(y, True, False), ("mean",))["mean"].transpose(1, 2, 0)
    carried[at] = errors
    return carried


def sensitivity(model: Model, at: int, steps: int) -> Sensitivity:
    """Compute how far, and for how long, one outlier disturbs the classical filter and smoother.

    The answer depends on the model alone, so no data are needed. It is given for an error in the
    filtered state. An outlier of size s in the observation makes that error ``K @ s``, where K is
    the Kalman gain of its step.

    Parameters
    ----------
    model : Model
        A linear model whose covariances are the same for all series.
    at : int
        The step of the outlier, counted from 0.
    steps : int
        The length of the series.

    Returns
    -------
    Sensitivity
        The matrices that carry the error to every step.

    Raises
    ------
    TypeError
        If the model is nonlinear.

    References
    ----------
    Franěk, P. (2002), "On improving sensitivity of the Kalman filter",
    *Kybernetika* 38(4), 425-443.

    Examples
    --------
    The more slowly the level moves, the longer the filter remembers an outlier.

    >>> import robustkf as rk
    >>> rk.sensitivity(rk.structural(level=1.0), at=100, steps=200).absorbed_after(0.01)
    5
    >>> rk.sensitivity(rk.structural(level=0.01), at=100, steps=200).absorbed_after(0.01)
    47
    """
    system = require_linear(model, "sensitivity")._system
    steps, n, m = whole_number("steps", steps, 1), system.n, system.m
    at = whole_number("at", at, 0, steps - 1)
    if not system.shared or steps > (system.steps or steps):
        raise ValueError(f"model must be for one series and at least {steps} steps, not {model!r}.")
    fits_in_memory("The result", 48 * steps * n * (n + m), "Ask for fewer steps.")
    model = model._part(0, slice(steps))
    model = model.replace(initial_mean=0, transition_offset=0, observation_offset=0)
    # Both are linear, so run n series, with an error in one state each. It enters as an offset
    # of the state, which the observation at that step does not see.
    offset, y = np.zeros((n, steps + 1, n)), np.zeros((n, steps, m))
    offset[:, at] = np.eye(n)
    y[:, at] = np.broadcast_to(model.observation, (steps, m, n))[at].T
    arrays = {"transition_offset": offset[:, :steps]}
    if at == 0 and model.initial_time == 1:
        arrays["prior.mean"] = offset[:, :1]
    plan, data = make_plan(model._system).changed(arrays), Data(y, True, False)
    filtered = run(plan, data, ("mean",))["mean"].transpose(1, 2, 0)
    smoothed = run(plan.changed(smoothing=True), data, ("mean",))["mean"].transpose(1, 2, 0)
    smoothed[: at + 1] = _carry_back(model._part(steps=slice(at + 1)), at, smoothed[at])
    return Sensitivity(filtered.copy(), smoothed.copy(), at)
