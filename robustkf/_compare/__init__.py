"""Runs methods side by side, on simulated dirty data or on the caller's own."""

from collections.abc import Iterable, Mapping
from typing import Any

from .. import _filter
from .._inputs.checks import one_of, whole_number
from .._methods import METHODS, Method, method_for, suits
from .._model.base import BaseModel, require_model
from .._simulate import Contamination
from . import observed, simulated
from .table import Comparison as Comparison
from .table import Score as Score
from .trials import SCENARIOS


def named_methods(methods: Any, model: BaseModel) -> dict[str, Method]:
    if methods is None:
        methods = [kind() for kind in METHODS.values() if suits(kind, model)]
    if isinstance(methods, Mapping):
        return {str(name): method_for(method, model) for name, method in methods.items()}
    named = {}
    for method in methods if isinstance(methods, list | tuple) else [methods]:
        usual = vars(type(method_for(method, model))())
        changed = [f"{k}={v!r}" for k, v in vars(method).items() if v != usual[k]]
        named[type(method).__name__ + f"({', '.join(changed)})" * bool(changed)] = method
    return named


def compare(
    model: BaseModel,
    methods: Any = None,
    scenarios: Any = SCENARIOS,
    *,
    steps: int | None = None,
    series: int = 100,
    seed: int = 0,
    burn: int | None = None,
    smooth: bool = False,
    threads: int | None = None,
    y: Any = None,
    fit: bool = True,
    even_steps: bool = False,
) -> Comparison:
    """Score methods on data simulated from `model` and then contaminated; or on your own, `y`.

    Parameters
    ----------
    methods : a list, or a mapping from names; by default all that suit the model
    scenarios : names, or a mapping from your own names to those or to an additive
        `Contamination`. With sd the settled innovation's standard deviation, the names are
        "clean"; "spikes" (10% at +10 sd); "wild" (5% of either sign, 3 to 1,000 sd); "heavy"
        (Student t noise, 2.01 degrees of freedom); "bursts" (3 in a row at +10 sd, in 3% of
        blocks of 4); "shift" (the state moves by 30 sd in the middle).
    steps, series : the size of each sample; 1,000 steps unless the model is per step
    burn : the first steps, which are not scored; a twentieth by default
    smooth : score the smoothers instead of the filters
    y : a series or a batch, as for `filter`. The methods are then scored by their one-step errors,
        and of the other arguments only `burn` and `threads` apply.
    fit : with `y`, first let each method fit the model's variances to it
    even_steps : with `y`, as for `filter`
    """
    if y is None and hasattr(methods, "shape"):
        y, methods = methods, None  # The other calls take the data in that place.
    if y is not None:
        if smooth or scenarios != SCENARIOS or steps is not None:
            raise ValueError(
                "y is scored by the filters' one-step errors, as it is. Leave out smooth, "
                "scenarios and steps, which are for simulated data."
            )
        named = named_methods(methods, require_model(model))
        burn = None if burn is None else whole_number("burn", burn, 0)
        return Comparison(tuple(observed.scores(model, named, y, fit, burn, threads, even_steps)))
    if require_model(model)._system.series is not None:
        raise ValueError(f"model must be for one series, but is {model!r}.")
    steps = whole_number("steps", (model._system.steps or 1000) if steps is None else steps, 2)
    burn = whole_number("burn", steps // 20 if burn is None else burn, 0, steps - 1)
    series, seed = whole_number("series", series, 1), whole_number("seed", seed, 0)
    if not isinstance(scenarios, Mapping):
        many = isinstance(scenarios, Iterable) and not isinstance(scenarios, str)
        scenarios = {str(s): s for s in (scenarios if many else [scenarios])}
    for scenario in scenarios.values():
        if not isinstance(scenario, Contamination):
            one_of("each scenario that is not a Contamination", scenario, SCENARIOS)
    named = named_methods(methods, model)
    call = _filter.smooth if smooth else _filter.filter
    rows = simulated.scores(model, named, scenarios, call, (series, steps), seed, burn, threads)
    return Comparison(tuple(rows))
