"""Estimating a model's parameters."""

from dataclasses import dataclass, field
from typing import Any, Generic

import numpy as np

from .._engine.run import run
from .._engine.threads import thread_count
from .._inputs.annotations import Count, Flag, Floats, Number, Word
from .._inputs.checks import one_of, real_number, whole_number
from .._inputs.data import Data
from .._inputs.labels import Labels, unlabel
from .._methods import Method, method_for, plan_for
from .._model.base import BaseModel, ModelT, require_model
from .._model.lineup import by_steps, line_up
from .._results import Described
from . import fallback
from .parameters import FreeParameters
from .search import CONVERGED, FELL_BACK, STATUSES
from .solve import FitOptions, solve_all

_TOLERANCES = {"ml": 1e-9, "em": 1e-6}


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Described, Generic[ModelT]):
    """A fitted model and how the search for it went, as `fit` returns them.

    A batch has one fit for each series, unless it was pooled. The model then has parameters for
    each series, and every other field has a leading axis of length B.

    Attributes
    ----------
    model : Model or NonlinearModel
        The given model, with the estimates in place of its free entries.
    loglik : float
        The log-likelihood of the fitted model under the method, as `robustkf.loglik` defines it,
        but without the first ``burn`` steps. A pooled fit has the sum over the series.
    converged : bool
        Whether ``status`` is ``"converged"`` or ``"fell back"``.
    status : str
        How the search ended.

        - ``"converged"``: an iteration gained less than ``tol``.
        - ``"max_iter"``: the iterations ran out.
        - ``"stalled"``: no step gains anything, although the gradient is not zero.
        - ``"degenerate"``: the data have no noise, so every free variance went to zero.
        - ``"fell back"``: the robust fit was not to be trusted, so all the values count.
        - ``"too few values"`` or ``"overflow"``: nothing was fitted, and the model holds the
          starting values.
    n_iter : int
        The number of iterations. A robust fit counts only those of its final search.
    history : ndarray of shape (n_iter + 1,)
        The Gaussian log-likelihood of the values that were kept, at the start and after each
        iteration. In a batch, a series that finished early repeats its last value.
    aic : float
        Akaike's information criterion: twice the number of free parameters, less twice ``loglik``.

    Examples
    --------
    >>> import robustkf as rk
    >>> years, flow = rk.nile()
    >>> found = rk.fit(rk.structural(), flow, rk.Kalman())
    >>> found.status, round(found.loglik, 1), round(found.aic)
    ('converged', -632.5, 1269)
    """

    model: ModelT
    loglik: Number
    converged: Flag
    status: Word
    n_iter: Count
    history: Floats = field(repr=False)
    aic: Number


def _with_surprises(model: BaseModel, data: Data, options: FitOptions) -> BaseModel:
    """The fitted model, with the method's record of how these series' surprises ended."""
    model = model._trusting(surprises=None)
    plan = plan_for(model, options.method, data.values.shape[1]).changed(tolerant=True)
    lessons = options.method._lessons(plan, data, options.threads)
    per_series = data.batch and not options.pooled
    lessons = {k: a[:, 0] if per_series else a.mean((0, 1)) for k, a in lessons.items()}
    return model.replace(**lessons) if lessons else model


def _named(fitted: BaseModel, start: BaseModel, labels: Labels) -> BaseModel:
    """With the names of the data that it is for."""
    series = fitted._system.series and (labels.series_names() or fitted.series_names)
    sensors = fitted.n_observed > 1 and (labels.sensor_names() or fitted.sensor_names)
    return fitted._trusting(
        series_names=series or None,
        sensor_names=sensors or None,
        _index=start._index,
        _columns=start._columns,
    )


def _final_loglik(model: BaseModel, data: Data, options: FitOptions) -> np.ndarray:
    plan = plan_for(model, options.method, data.values.shape[1]).changed(tolerant=True)
    whole, early = (
        run(plan, data._replace(values=y), ["loglik"], threads=options.threads)["loglik"]
        for y in (data.values, data.values[:, : options.burn])
    )
    loglik = (whole - early)[:, 0, 0]
    return loglik.sum(keepdims=True) if options.pooled else loglik


def fit(
    model: ModelT,
    y: Any,
    method: Method | None = None,
    *,
    free: Any = ("transition_cov", "observation_cov"),
    algorithm: str = "ml",
    pooled: bool = False,
    burn: int = 0,
    max_iter: int = 1000,
    tol: float | None = None,
    threads: int | None = None,
    progress: bool = False,
    even_steps: bool = False,
) -> Fit[ModelT]:
    """Estimate the free parameters of a model by maximum likelihood.

    Every method but `Kalman` gives a robust fit. Rough fits and the method's verdicts on the values
    alternate until they agree, and the rejected values then count as missing in the final fit.
    Starting variances come from the size of the data's changes, so the model's own need not be good
    guesses.

    Parameters
    ----------
    model : Model or NonlinearModel
        The model. What is not free keeps its value.
    y : array_like of shape (T, m) or (B, T, m)
        The observations, in any of the forms that `filter` takes.
    method : method object, optional
        The method that judges which values are outliers. The default is ``Mixture()``, and
        ``Kalman()`` gives the classical fit.
    free : str, iterable of str or mapping, default ("transition_cov", "observation_cov")
        The names of the model's arguments to estimate. A mapping also says which entries of each
        are free:

        - ``True``, which is what a bare name means, frees the entries that are not zero, so a
          diagonal matrix stays diagonal. A vector of zeros is wholly free. A covariance that is
          given step by step or as a function gets one common factor, and so does each group of
          states in the model's ``tied``.
        - A boolean mask frees exactly those entries, zero or not.
        - ``"scale"`` frees one factor on the whole array.

        A `NonlinearModel` also has ``"parameters"``, which a mapping may give a list of names.
    algorithm : {"ml", "em"}, default "ml"
        ``"ml"`` climbs the likelihood by the quasi-Newton method BFGS. ``"em"`` is the EM
        algorithm, which is slow near a variance of zero.
    pooled : bool, default False
        Whether all the series of a batch share one fit. By default each gets its own.
    burn : int, default 0
        The number of steps at the start to leave out of the likelihood.
    max_iter : int, default 1000
        The most iterations to take.
    tol : float, optional
        Stop when an iteration gains less log-likelihood than this. The default is 1e-9 for ``"ml"``
        and 1e-6 for ``"em"``.
    threads : int, optional
        The most threads to use. The default is one for each core.
    progress : bool, default False
        Whether to show a progress bar on standard error during long work.
    even_steps : bool, default False
        Whether to take the rows as consecutive steps whatever their dates. By default, dates that
        a regular index skips count as missing values.

    Returns
    -------
    Fit
        The fitted model and its log-likelihood. A search that fails raises no error, so look at
        ``converged`` or ``status``.

    Warns
    -----
    DataWarning
        Once for the call, if a robust fit was not to be trusted and all the values were used, as
        happens with intermittent demand or a frozen sensor.

    See Also
    --------
    loglik : Compute the likelihood without fitting.
    AdaptiveNoise : Learn the observation variance while filtering.

    Examples
    --------
    >>> import robustkf as rk
    >>> years, flow = rk.nile()
    >>> model = rk.fit(rk.structural(), flow, rk.Kalman()).model
    >>> round(model.transition_cov.item(), -1), round(model.observation_cov.item(), -1)
    (1470.0, 15100.0)

    One wild value ruins the classical estimate of the noise, but not the default one.

    >>> flow[40] = 9000
    >>> rk.fit(rk.structural(), flow, rk.Kalman()).model.observation_cov.item() > 600_000
    True
    >>> rk.fit(rk.structural(), flow).model.observation_cov.item() < 17_000
    True
    """
    method = method_for(method, require_model(model))
    one_of("algorithm", algorithm, ("ml", "em"))
    thread_count(threads)
    tol = _TOLERANCES[algorithm] if tol is None else real_number("tol", tol, 0, np.inf, "[)")
    even_steps = even_steps or method._most_steps() is not None
    whole, model, values, labels, layout, _ = line_up(  # type: ignore[assignment]
        model, *unlabel(y, model.n_observed), even_steps
    )
    data = by_steps(model, values, layout)
    if not data.values.size:
        raise ValueError(f"y has shape {np.shape(values)}, so there is nothing to fit.")
    burn = whole_number("burn", burn, 0, data.values.shape[1] - 1)
    max_iter = whole_number("max_iter", max_iter, 1)
    options = FitOptions(method, algorithm, bool(pooled), burn, max_iter, tol, threads)
    parameters = FreeParameters(model, free)
    solved = solve_all(parameters, data, options, progress)

    batch = data.batch and not pooled
    raw = np.concatenate([p.raw for p in solved])
    fitted = _with_surprises(parameters.fitted(raw, batch), data, options)
    loglik = _final_loglik(fitted, data, options)
    if whole is not model:
        fitted = (
            parameters.for_model(whole).fitted(raw, batch)._trusting(surprises=fitted.surprises)
        )
    fitted = _named(fitted, whole, labels)
    status = np.concatenate([p.status for p in solved])
    iterations = np.concatenate([p.iterations for p in solved])
    steps = np.arange(iterations.max() + 1)
    history = np.concatenate(
        [np.take_along_axis(p.history, np.minimum(steps, p.iterations[:, None]), 1) for p in solved]
    )
    fields = {
        "loglik": loglik,
        "converged": (status == CONVERGED) | (status == FELL_BACK),
        "status": STATUSES[status],
        "n_iter": iterations,
        "aic": 2 * (parameters.size - loglik),
    }
    fallback.warn(status == FELL_BACK)
    shown = {k: labels.wrap(v, None, k) if batch else v[0].item() for k, v in fields.items()}
    return Fit(fitted, history=history if batch else history[0], **shown)  # type: ignore[arg-type]
