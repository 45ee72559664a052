"""`calibrate`: the bounds that the clipping methods use on a model."""

from dataclasses import dataclass

import numpy as np

from ._engine.run import run
from ._inputs.annotations import Floats, MaybeNone, Number
from ._inputs.checks import fits_in_memory, whole_number
from ._inputs.data import Data
from ._methods import method_for, plan_for
from ._methods.clipping import RIC, RLS, Clipping
from ._model.model import Model, require_linear


@dataclass(frozen=True, eq=False)
class Calibration:
    """The bounds of a clipping method on a model, as `calibrate` returns them.

    If the model's covariances differ from series to series, every field has a leading axis of
    length B.

    Attributes
    ----------
    bound : ndarray of shape (steps,)
        The length at which each step's correction is clipped. It is infinite where nothing is
        clipped, as under a prior that is still diffuse.
    multiplier : ndarray of shape (steps, n, n), or None
        For `RIC`, the matrix that keeps the clipped correction unbiased. It is None for `RLS`.
    loss : float
        The loss that the bounds achieve: in the long run with ``calibration="path"``, and in one
        step with ``"step"``. It is less than was asked if the method cannot lose that much, and NaN
        if the method was given its ``bound``.
    step_loss : float
        The nominal loss of a single step, which the bounds were solved for. It too is NaN if the
        method was given its ``bound``.

    Examples
    --------
    Clipping errors add up over time, so a long-run loss of 5% allows less in each step.

    >>> import robustkf as rk
    >>> found = rk.calibrate(rk.structural(), rk.RLS(loss=0.05), steps=50)
    >>> found.bound.shape
    (50,)
    >>> print(f"{found.loss:.2f} {found.step_loss:.2f}")
    0.05 0.04
    """

    bound: Floats
    multiplier: Floats | MaybeNone
    loss: Number
    step_loss: Number


def calibrate(model: Model, method: RLS | RIC, steps: int) -> Calibration:
    """Compute the bounds that `RLS` or `RIC` uses on a series without gaps.

    `filter` calibrates by itself, so this is only needed to look at the bounds. The result is
    reproducible, and it is cached, so a later call of `filter` does not compute it again.

    Parameters
    ----------
    model : Model
        A linear model.
    method : RLS or RIC
        The method, with the ``loss`` to calibrate for.
    steps : int
        The number of steps to give bounds for.

    Returns
    -------
    Calibration
        The bound of each step, the multipliers of `RIC`, and the loss that they achieve.

    Raises
    ------
    TypeError
        If the model is nonlinear, or the method is neither `RLS` nor `RIC`.
    ValueError
        If ``calibration="step"`` asks for a loss that one step cannot reach. The message names the
        largest possible loss.

    References
    ----------
    Ruckdeschel, P. (2000), "Robust Kalman filtering", SFB 373 Discussion Paper 2000,59.

    Examples
    --------
    >>> import robustkf as rk
    >>> model = rk.Model(1, 1, 1, 1, initial_cov=1)
    >>> found = rk.calibrate(model, rk.RLS(loss=0.05, calibration="step"), steps=50)
    >>> print(f"{found.bound[-1]:.3f}")
    1.649
    """
    system = require_linear(model, "calibrate")._system
    steps, n = whole_number("steps", steps, 1), system.n
    B = 1 if system.shared else system.series
    if not isinstance(method_for(method, model), Clipping):
        raise TypeError(f"method must be RLS(...) or RIC(...); {method!r} needs no calibration.")
    if system.steps is not None and steps > system.steps:
        raise ValueError(f"steps is {steps}, but the model has only {system.steps}.")
    if not B:
        raise ValueError("model is for 0 series, so there is nothing to calibrate.")
    plan, solved = plan_for(model, method, system.steps or steps), method._solved(model)
    known = solved.tables.get("multiplier")
    size = 8 * B * steps * (1 if known is None else 1 + n * n)
    fits_in_memory("The calibration", size, "Ask for fewer steps.")
    data = Data(np.broadcast_to(0.0, (B, steps, system.m)), True, False)
    bound, multiplier = run(plan, data, ("bound",))["bound"][..., 0], None
    if known is not None:
        multiplier = known[:, np.arange(steps).clip(0, known.shape[1] - 1)].reshape(B, steps, n, n)
    if system.shared:
        bound, multiplier = bound[0], None if multiplier is None else multiplier[0]
    return Calibration(bound, multiplier, solved.loss, solved.step_loss)
