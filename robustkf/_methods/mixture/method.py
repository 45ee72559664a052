"""The default method."""

from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from ..._engine.plan import Arrays, Plan, Rule
from ..._engine.run import run
from ..._engine.state import FilterState
from ..._engine.verdicts import Verdicts
from ..._inputs.checks import one_of, whole_number
from ..._inputs.data import Data
from ..._model.base import BaseModel
from ..base import Method
from . import hindsight, rule


@dataclass(frozen=True)
class Mixture(Method):
    """The default method, which takes each value as sound, as an outlier or as a real jump.

    After a surprising value it keeps two explanations, that the value was wild and that the state
    has jumped, until the next values decide between them. It also learns from each series how large
    the noise is and how its surprises tend to end. Several sensors are judged one at a time, so a
    wild one does not cost the others' information.

    In the result, ``weight`` is the probability that a value is sound, ``outlier`` marks where that
    is below one half, and ``change`` marks where the filter turned to a jump. With several sensors,
    ``weight`` is their mean and ``outlier`` says that any was rejected.

    Parameters
    ----------
    patience : int, default 5
        A burst of fewer wild values than this is ignored, and a change that lasts this long is
        followed.
    learn : bool, default True
        Whether the size of the noise, the share of outliers and the habit of jumping follow the
        series. All variances in the result are then scaled to the noise that the filter meets, and
        a series that has often jumped is followed sooner than ``patience``. With False, the model's
        variances stand.
    side : {"above", "below"}, optional
        The side on which all outliers lie, as when a blocked radio path can only make a range too
        long. A value on the other side is always believed.
    rate : float, optional
        The share of outliers to expect at the start, above 0 and at most 0.9. The share that is
        learnt is capped at 7%, or at this rate if it is higher.

    See Also
    --------
    RLS : A faster method, which follows a lasting shift only slowly.
    compare : Score the methods on your own model or series.

    Notes
    -----
    The method is robustkf's own. An innovation with variance S is either sound, and then close to
    normal, or Cauchy with the scale 2.5 sqrt(S). With p the posterior probability that it is sound,
    K the Kalman gain and e the innovation, the correction is ``p K e``.

    Examples
    --------
    A burst of four values is ignored, and a shift is followed on its fifth value.

    >>> import numpy as np
    >>> import robustkf as rk
    >>> model = rk.structural(level=0.01)
    >>> y = [0] * 30 + [20] * 4 + [0] * 10 + [20] * 10
    >>> result = rk.filter(model, y, rk.Mixture())
    >>> np.flatnonzero(result.outlier).tolist()
    [30, 31, 32, 33, 44, 45, 46, 47]
    >>> np.flatnonzero(result.change).tolist()
    [48]
    """

    patience: int = 5
    _: KW_ONLY
    learn: bool = True
    side: str | None = None
    rate: float | None = None

    _needs_escort = False

    def __post_init__(self) -> None:
        self._set("patience", whole_number("patience", self.patience, 1, 10**9))
        if not isinstance(self.learn, bool | np.bool_):
            raise TypeError(f"learn must be True or False, but is {self.learn!r}.")
        self._set("learn", bool(self.learn))
        if self.side is not None:
            one_of("side", self.side, ("above", "below"))
        if self.rate is not None:
            self._number("rate", 0, 0.9, "(]")

    def _rule(self, model: BaseModel, steps: int | None) -> Rule:
        made = rule.make(model._system, self.patience, self.learn, self.side, self.rate)
        if model.surprises is None or not self.learn:
            return made
        record = model.surprises.reshape(-1, 1, model.surprises.shape[-1])
        return replace(made, arrays=made.arrays | {"surprises": record})

    def _overridden_rule(
        self, made: Rule, model: BaseModel, alike: bool, state: FilterState | None, steps: int
    ) -> Rule:
        if alike:
            return made
        return replace(made, arrays=made.arrays | rule.jump_tables(model._system))

    def _smooth(
        self, plan: Plan, data: Data, fields: Collection[str], lag: int | None, **options: Any
    ) -> Arrays:
        return hindsight.smooth(plan, data, fields, lag, **options)

    def _verdicts(self, plan: Plan, y: np.ndarray) -> Verdicts:
        """The fitted variances are the series' average, so no value is judged by smaller ones."""
        return hindsight.verdicts(plan.tuned(least_scale=1), y)[1]

    def _lessons(self, plan: Plan, data: Data, threads: int | None) -> Arrays:
        if not self.learn:
            return {}
        found = run(plan, data, ("state.surprises",), threads=threads)
        record = np.nan_to_num(found["state.surprises"])
        record[..., :-1] *= plan.settings["fit_weight"]  # all but the reach are counts
        return {"surprises": record}

    def _plausible_share(self) -> float:
        return max(super()._plausible_share(), 0.5 + 0.5 * self.rate if self.rate else 0)

    def _kept_variance(self, sensors: int) -> float:
        """It moves its threshold out on clean data, where the factor would matter."""
        return 1.0
