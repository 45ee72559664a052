"""Learning the observation variance on-line, under any method."""

from dataclasses import dataclass

from .._engine.plan import Rule
from .._inputs.checks import one_of, real_number, whole_number
from .base import Method

ESTIMATORS = ("recursive", "positive", "bank", "em")
_BANK_SIZE, _EM_WINDOW = 97, 250


@dataclass(frozen=True)
class AdaptiveNoise:
    """Learn one sensor's variance as its values arrive, starting from the model's.

    Parameters
    ----------
    estimator : "recursive" (a running mean), "positive" (Franěk's, biased upward), "bank"
        (97 filters on a grid) or "em" (EM on a window)
    warmup : values to wait for once the filter has settled
    rate : forget at this rate, for a variance that drifts; None weighs all values alike
    window, every : filter the last `window` values again every `every` steps, so that a poor
        start leaves no trace. "em" always does, by default 250 values; "bank" never.
    """

    estimator: str = "recursive"
    warmup: int = 10
    rate: float | None = None
    window: int | None = None
    every: int = 25

    def __post_init__(self) -> None:
        one_of("estimator", self.estimator, ESTIMATORS)
        object.__setattr__(self, "warmup", whole_number("warmup", self.warmup, 0))
        object.__setattr__(self, "every", whole_number("every", self.every, 1))
        if self.rate is not None:
            object.__setattr__(self, "rate", real_number("rate", self.rate, 0, 1))
            if self.estimator == "em":
                raise ValueError('rate has no meaning for estimator="em". Shorten its window.')
        if self.window is not None:
            object.__setattr__(self, "window", whole_number("window", self.window, 2, 100_000))
            if self.estimator == "bank":
                raise ValueError('window has no meaning for estimator="bank". Use rate instead.')

    def _adapter(self, method: Method) -> Rule:
        window = self.window or (_EM_WINDOW if self.estimator == "em" else 0)
        settings = {
            "noise.estimator": self.estimator,
            "noise.warmup": self.warmup,
            "noise.rate": self.rate or 0,
            "noise.window": window,
            "noise.every": self.every,
            "noise.robust": method._robust,
        }
        effort = _BANK_SIZE if self.estimator == "bank" else 6 * window / self.every
        return Rule("rules.adaptive_noise", settings, effort=effort)
