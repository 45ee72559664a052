"""Ruckdeschel's two filters, which clip a correction at a calibrated bound."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._calibrate.clipper import Clipper, Goal
from .._calibrate.covariances import covariance_path
from .._calibrate.ric import InfluenceClipper
from .._calibrate.rls import LeastSquaresClipper
from .._calibrate.solve import Solved, solve
from .._engine.plan import KALMAN, Arrays, Plan, Rule
from .._engine.state import FilterState
from .._engine.verdicts import Verdicts
from .._inputs.checks import one_of, real_array
from .._inputs.data import Data
from .._model.base import BaseModel
from .._model.model import Model
from .._model.nonlinear.system import NonlinearSystem
from .._model.system import as_table
from .base import Recovering

_ROUGH_SHARE = 0.25  # of the loss, for the step rule: about what costs that loss in the long run
# After a gap RIC's multiplier is that of another covariance, and may move the state where this one
# rules it out. See `carry_back` in _kernels/loops/linked.pxi.
_FARTHEST_MOVE = 10


@dataclass(frozen=True)
class Clipping(Recovering):
    """What `RLS` and `RIC` share."""

    loss: float = 0.05
    bound: Any = None
    calibration: str = "path"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._number("loss", 0, math.inf)
        one_of("calibration", self.calibration, ("path", "step"))
        if self.bound is None:
            return
        bound = real_array("bound", self.bound).astype(float)
        if bound.ndim > 1 or not bound.size or not (bound > 0).all():
            raise ValueError(
                f"bound must be a positive number or one for each step, but is {self.bound!r}."
            )
        self._set("bound", tuple(bound.tolist()) if bound.ndim else float(bound))

    def _clipper(self) -> Clipper:
        raise TypeError("Clipping is only a base class. Pass RLS() or RIC().")

    def _solved(self, model: BaseModel) -> Solved:
        clipper, system = self._clipper(), model._system
        if isinstance(model, Model):
            return solve(model._centred(), clipper, Goal(self.loss, self.calibration == "path"))
        assert isinstance(system, NonlinearSystem) and isinstance(clipper, LeastSquaresClipper)
        if system.affine and not system.core_names:  # Its covariances are known beforehand.
            return solve(Model(**system.first), clipper, Goal(self.loss, False))
        return Solved(clipper.rough_tables(system, self.loss), np.nan, self.loss)

    def _most_steps(self) -> int | None:
        return len(self.bound) if isinstance(self.bound, tuple) else None

    def _rule(self, model: BaseModel, steps: int | None) -> Rule:
        system = model._system
        if 0 in (system.steps, system.series):
            return KALMAN  # There is nothing to clip.
        if steps is not None and self._most_steps() not in (None, steps):
            raise ValueError(
                f"bound has {len(self.bound)} values, but there are {steps} steps. "
                "Pass one for each step, or a single number."
            )
        rule = self._clipper().rule(self._solved(model).tables, system.m)
        return replace(rule, key=(system.fingerprint, self))

    def _restored_rule(self, model: BaseModel, stored: Arrays) -> Rule:
        return self._clipper().rule(stored, model.n_observed)


@dataclass(frozen=True)
class RLS(Clipping):
    """Ruckdeschel's robust least squares filter, rLS, which clips the correction at a bound.

    The classical correction ``K e``, the gain times the innovation, is shortened to the length b if
    it is longer. The covariances stay classical, which makes this one of the fastest methods. The
    bound b is calibrated so that the filter gives up a chosen share of its accuracy on clean data.
    ``outlier`` marks the clipped steps, which include a fair share of clean ones.

    Parameters
    ----------
    loss : float, default 0.05
        How much larger the mean squared error may be on clean data, as a share of the classical
        filter's. A larger loss gives a tighter bound.
    bound : float or array_like of shape (T,), optional
        The bound b itself, or one for each step, in place of a calibration.
    calibration : {"path", "step"}, default "path"
        ``"path"`` makes ``loss`` hold in the long run, by simulation. ``"step"`` makes it hold for
        a single step after a Gaussian past, which is quicker to compute, but clipping errors add up
        and can cost far more. On a `NonlinearModel` it is always ``"step"``.
    protect : {"additive", "innovation"}, default "additive"
        ``"additive"`` resists wild observations. ``"innovation"`` does the opposite: it trusts the
        observations, and follows jumps of the state at once.
    recover : int, optional
        After this many values in a row have been held back on the same side, start again from the
        mean of a `Mixture` filter that runs alongside, and set ``change``. This lets the method
        follow a lasting shift, but makes it slower. By default it never starts again.

    See Also
    --------
    calibrate : Look at the bounds.
    Huber : A similar method that needs no calibration.

    References
    ----------
    Ruckdeschel, P. (2000), "Robust Kalman filtering", SFB 373 Discussion Paper 2000,59.

    Examples
    --------
    However wild a value is, it moves the estimate by no more than the bound.

    >>> import robustkf as rk
    >>> y = [0.0] * 30 + [1000.0]
    >>> result = rk.filter(rk.structural(), y, rk.RLS(bound=1.5))
    >>> print(result.mean[-1].round(2), result.outlier[-1])
    [1.5] True
    """

    protect: str = "additive"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("protect", self.protect, ("additive", "innovation"))

    def _clipper(self) -> LeastSquaresClipper:
        return LeastSquaresClipper(self.bound, self.protect == "innovation")

    def _solved(self, model: BaseModel) -> Solved:
        if self.bound is None:
            return super()._solved(model)
        return Solved(self._clipper().rough_tables(model._system, np.nan), np.nan, np.nan)

    def _rough_rule(self, model: BaseModel) -> Rule | None:
        if self.bound is not None:
            return None
        tables = self._clipper().rough_tables(model._system, _ROUGH_SHARE * self.loss)
        return self._clipper().rule(tables, model.n_observed)

    def _overridden_rule(
        self, rule: Rule, model: BaseModel, alike: bool, state: FilterState | None, steps: int
    ) -> Rule:
        """The same loss of one step, on the new covariances."""
        if self.bound is not None:
            return replace(rule, key=None)
        return self._clipper().rule(rule.arrays | {"scale": as_table(1)}, model.n_observed)

    def _verdicts(self, plan: Plan, y: np.ndarray) -> Verdicts:
        """If it is the state that jumps, a surprising value is sound, and the state restarts."""
        verdicts = super()._verdicts(plan, y)
        if self.protect == "additive":
            return verdicts
        jumps = verdicts.rejected[..., :1] & plan.system.jumps.any((0, 1))
        return Verdicts.outright(np.ones(y.shape), jumps | verdicts.cuts)


@dataclass(frozen=True)
class RIC(Clipping):
    """Ruckdeschel's robust influence curve filter, rIC, which clips a score and keeps it unbiased.

    A classical filter runs alongside. The score has two parts: the pull towards that filter's
    prediction of the state, and the classical correction for the new observation. The score is
    multiplied by a matrix and clipped at a bound, and the two are calibrated together so that the
    correction stays unbiased. ``outlier`` marks the clipped steps. The method needs a linear model.

    Parameters
    ----------
    loss : float, default 0.05
        How much larger the mean squared error may be on clean data, as a share of the classical
        filter's. A larger loss gives a tighter bound.
    bound : float or array_like of shape (T,), optional
        The bound itself, or one for each step. Only the matrix is then calibrated.
    calibration : {"path", "step"}, default "path"
        ``"path"`` makes ``loss`` hold in the long run, by simulation. ``"step"`` makes it hold for
        a single step after a Gaussian past.
    clip : {"joint", "observation", "state"}, default "joint"
        Whether to clip the whole score, or only the part from the observation or from the state.
        ``"state"`` does not bound the effect of a wild value.
    norm : {"euclidean", "information", "self"}, default "euclidean"
        How the length of the clipped part is measured: plainly, relative to the state's covariance,
        or relative to the covariance of the correction itself.
    guard : float or None, default 1e-9
        The classical filter alongside clips innovations whose tail probability is below this, which
        clean data hardly ever reach. None gives the method as published, in which one huge value
        enters that filter in full and comes back through the score.
    recover : int, optional
        After this many values in a row have been held back on the same side, start again from the
        mean of a `Mixture` filter that runs alongside, and set ``change``. This lets the method
        follow a lasting shift, but makes it slower. By default it never starts again.

    See Also
    --------
    RLS : A simpler and faster clipping method.
    calibrate : Look at the bounds and the matrices.

    References
    ----------
    Ruckdeschel, P. (2000), "Robust Kalman filtering", SFB 373 Discussion Paper 2000,59.

    Examples
    --------
    >>> import robustkf as rk
    >>> y = [0.0] * 30 + [1000.0]
    >>> result = rk.filter(rk.structural(), y, rk.RIC(calibration="step"))
    >>> print(result.mean[-1].round(1), result.outlier[-1])
    [1.3] True
    """

    clip: str = "joint"
    norm: str = "euclidean"
    guard: float | None = 1e-9

    _needs_linear = "it is calibrated beforehand on the covariances, which there depend on the data"
    _overrides_in_core = False

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("clip", self.clip, ("joint", "observation", "state"))
        one_of("norm", self.norm, ("euclidean", "information", "self"))
        if self.guard is not None:
            self._number("guard", 0, 1)

    def _clipper(self) -> InfluenceClipper:
        return InfluenceClipper(self.bound, self.clip, self.norm, self.guard)

    def _smooth(
        self, plan: Plan, data: Data, fields: Collection[str], lag: int | None, **options: Any
    ) -> Arrays:
        plan = plan.changed(farthest_move=_FARTHEST_MOVE)
        return super()._smooth(plan, data, fields, lag, **options)

    def _rough_rule(self, model: BaseModel) -> Rule | None:
        return RLS(self.loss)._rough_rule(model)

    def _overridden_rule(
        self, rule: Rule, model: BaseModel, alike: bool, state: FilterState | None, steps: int
    ) -> Rule:
        """The same loss of one step, solved along the new covariances."""
        if self._most_steps() or not model._system.shared or len(rule.arrays["loss"]) > 1:
            raise ValueError(
                "RIC takes overrides only if they and the model are the same for all series, and "
                "bound is one number. Give the stream a per-step model instead."
            )
        assert isinstance(model, Model)
        path = covariance_path(model._part(0), steps, state)
        tables = self._clipper().tables_along(path, rule.arrays["loss"].item())
        rule = self._clipper().rule(tables, model.n_observed)
        origin = 0 if state is None else int(state.steps[0])
        return replace(rule, settings=rule.settings | {"calibration_origin": origin})
