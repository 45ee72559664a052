"""Runs methods side by side, on simulated dirty data or on the caller's own."""

from collections.abc import Iterable, Mapping
from typing import Any

from .. import _filter
from .._inputs.checks import one_of, whole_number
from .._methods import METHODS, Method, method_for, suits
from .._model.base import BaseModel, require_model
from .._simulate import Contamination
from . import observed, simulated
from .scenarios import SCENARIOS
from .table import Comparison as Comparison
from .table import Score as Score


def named_methods(methods: Any, model: BaseModel) -> dict[str, Method]:
    if methods is None:
        methods = [kind() for kind in METHODS.values() if suits(kind, model)]
    if isinstance(methods, Mapping):
        return {str(name): method_for(method, model) for name, method in methods.items()}
    named = {}
    for method in methods if isinstance(methods, list | tuple) else [methods]:
        usual = vars(type(method_for(method, model))())
        changed = [f"{k}={v!r}" for k, v in vars(method).items() if v != usual[k]]
        name = type(method).__name__
        if changed:
            name += f"({', '.join(changed)})"
        named[name] = method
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
    """Score several methods side by side, on simulated dirty data or on your own series.

    Without ``y``, series are simulated from the model and spoiled as each scenario says, and the
    methods are scored against the true states. With ``y``, the true states are unknown, so the
    methods are scored by their errors in predicting the next value.

    Parameters
    ----------
    model : Model or NonlinearModel
        The model to filter with. To simulate from, it must be a model of one series.
    methods : list of method objects, or mapping from str to method object, optional
        The methods to compare. In a list, each is named after its class and any options that differ
        from the defaults. By default all that suit the model are compared.
    scenarios : iterable of str, or mapping from str to str or Contamination, optional
        The kinds of dirt to simulate, by default all of those below. A mapping gives them names of
        your own, and may also hold a `Contamination` of the observation noise. Here sd is the
        standard deviation of the innovations once the Kalman filter has settled.

        - ``"clean"``: nothing is spoiled.
        - ``"spikes"``: 10% of the values are 10 sd too high.
        - ``"wild"``: 5% of the values are off by 3 to 1,000 sd, in either direction.
        - ``"heavy"``: the observation noise is Student's t with 2.01 degrees of freedom.
        - ``"bursts"``: in 3% of the blocks of four steps, three values in a row are 10 sd too high.
        - ``"shift"``: in the middle of the series the state jumps, so that the sensors read about
          30 sd more.
    steps : int, optional
        The length of each simulated series. The default is 1,000, or the length of a per-step
        model.
    series : int, default 100
        The number of series to simulate for each scenario.
    seed : int, default 0
        The seed of the simulation.
    burn : int, optional
        The number of steps at the start that are not scored. The default is a twentieth of them.
    smooth : bool, default False
        Whether to score the smoothers instead of the filters.
    threads : int, optional
        The most threads to use. The default is one for each core.
    y : array_like of shape (T, m) or (B, T, m), optional
        Your own observations, in any of the forms that `filter` takes. ``scenarios``, ``steps`` and
        ``smooth`` must then be left out, and ``series`` and ``seed`` have no effect.
    fit : bool, default True
        With ``y``, whether each method first fits the model's variances to the data.
    even_steps : bool, default False
        With ``y``, whether to take the rows as consecutive steps whatever their dates.

    Returns
    -------
    Comparison
        One `Score` for each scenario and method. It prints as a table.

    See Also
    --------
    simulate : Draw contaminated series to study by other means.
    plot_corrections : Draw how each method answers an innovation.

    Examples
    --------
    >>> import robustkf as rk
    >>> model = rk.structural(level=0.1)
    >>> methods = [rk.Kalman(), rk.Huber(), rk.Mixture()]
    >>> table = rk.compare(model, methods, ["spikes"], steps=300, series=20)
    >>> [row.method for row in sorted(table, key=lambda row: row.rmse)]
    ['Mixture', 'Huber', 'Kalman']

    On your own series, the only scenario is called ``"data"``.

    >>> years, flow = rk.nile()
    >>> rk.compare(model, methods, y=flow)["data", "Kalman"].relative_mae
    1.0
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
