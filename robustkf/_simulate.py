"""Draws clean or contaminated series from a model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._engine import builds
from ._engine.plan import make_plan
from ._engine.run import NumericalError, run
from ._engine.threads import run_chunks
from ._inputs.annotations import Flags, Floats
from ._inputs.checks import fits_in_memory, real_number, whole_number
from ._inputs.data import Data
from ._model.arguments import COVARIANCES, covariance, finite_array, shaped
from ._model.base import BaseModel, require_model
from ._model.model import Model
from ._model.start import finite_part
from ._model.system import symmetric_root
from ._results import Described


@dataclass(frozen=True, eq=False)
class Contamination:
    """A law for outliers: with probability ``rate``, a draw is replaced by one from N(mean, cov).

    The argument of `simulate` that it is passed as says which draws are replaced. `compare` takes
    it as a scenario. Each parameter can be read back as an attribute.

    Parameters
    ----------
    rate : float
        The expected share of the steps that are replaced, from 0 to 1.
    mean : float or array_like of shape (k,), default 0.0
        The mean of the replacements. k is the number of states if the state noise is replaced, and
        otherwise the number of observed values.
    cov : float or array_like of shape (k, k), default 0.0
        The covariance of the replacements. A number is that multiple of the identity, so with the
        default every replacement equals ``mean``.
    random_sign : bool, default False
        Whether to flip the sign of each replacement, or of each patch, with probability 1/2.
    patch : int, default 1
        The number of steps in a row that are replaced together.

    Examples
    --------
    A logger that writes -999 for three steps at a time:

    >>> import robustkf as rk
    >>> dropouts = rk.Contamination(rate=0.2, mean=-999, patch=3)
    >>> sample = rk.simulate(rk.structural(), 100, seed=0, substitutive=dropouts)
    >>> set(sample.observations[sample.contaminated, 0].tolist())
    {-999.0}
    """

    rate: float
    mean: Any = 0.0
    cov: Any = 0.0
    random_sign: bool = False
    patch: int = 1

    def __post_init__(self) -> None:
        real_number("rate", self.rate, 0, 1, "[]")
        whole_number("patch", self.patch, 1)


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Described):
    """Simulated states and observations, as `simulate` returns them.

    A batch adds a leading axis of length B to every field.

    Attributes
    ----------
    states : ndarray of shape (T, n)
        The true states.
    observations : ndarray of shape (T, m)
        The observations, in the shape that `filter` takes.
    contaminated : ndarray of bool, of shape (T,)
        The steps at which any draw was replaced.

    Examples
    --------
    >>> import robustkf as rk
    >>> rk.simulate(rk.kinematic(dims=2), steps=100, seed=0)
    Simulation(states=<100 x 4>, observations=<100 x 2>, contaminated=<100>)
    """

    states: Floats
    observations: Floats
    contaminated: Flags


def transformed(M: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """M v for each vector of (B, T, c), where M may be per step or per series."""
    return vectors @ M.T if M.ndim == 2 else (M @ vectors[..., None])[..., 0]


def _replace(name: str, law: Any, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Contaminate `values` in place; return where."""
    B, T, size = values.shape
    if law is None:
        return np.zeros((B, T), bool)
    if not isinstance(law, Contamination):
        raise TypeError(f"{name} must be a Contamination(rate, mean, cov) or None, not {law!r}.")
    mean = shaped(f"{name}.mean", finite_array(f"{name}.mean", law.mean), (size,), 0)
    cov = shaped(f"{name}.cov", finite_array(f"{name}.cov", law.cov), (size, size), 0)
    patch = min(law.patch, T + 1)
    patches = (np.arange(T) + rng.integers(patch, size=(B, 1))) // patch
    hit = np.take_along_axis(rng.random((B, T // patch + 2)) < law.rate, patches, 1)
    root = symmetric_root(covariance(f"{name}.cov", cov))
    draws = mean + rng.standard_normal((hit.sum(), size)) @ root
    if law.random_sign:
        signs = rng.choice([-1.0, 1.0], (B, T // patch + 2))
        draws *= np.take_along_axis(signs, patches, 1)[hit, None]
    values[hit] = draws
    return hit


def _noise(model: BaseModel, name: str, standard: np.ndarray) -> np.ndarray:
    """NaN where the covariance is a function, and so not known yet."""
    cov = getattr(model, name)
    if callable(cov):
        return np.full_like(standard, np.nan)
    return transformed(symmetric_root(cov), standard)


def _run_functions(
    model: BaseModel, start: np.ndarray, standard: Any, noises: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The states and observations of a nonlinear model: see _kernels/dynamics/simulation.pxi."""
    plan, (B, T, _) = make_plan(model._system), noises[0].shape
    out = {"states": np.empty_like(standard[0]), "observations": np.empty_like(standard[1])}
    build, draws = builds.build_for(B), {"start": start[:, None]}
    for side, z, ready in zip(("transition", "observation"), standard, noises, strict=True):
        draws |= {f"{side}.standard": z, f"{side}.ready": ready}
    kernel, inputs = (
        build["nonlinear.simulate"],
        {**plan.modes, **plan.settings, **plan.arrays, **draws},
    )
    run_chunks(
        lambda first, end, control: builds.core.run(kernel, inputs, out, first, end, control),
        B if T else 0,
        grain=build.lanes,
        seconds=B * T * plan.seconds(False) / build.lanes,
        threads=None,
    )
    states, y = out.values()
    bad = ~np.isfinite(states).all(2)
    if not np.isnan(plan.arrays["inputs"]).any():  # Otherwise a sensor may be absent.
        bad |= ~np.isfinite(y).all(2)
    if bad.any():
        series, step = np.argwhere(bad)[0].tolist()
        moved = np.isfinite(states[series, step]).all()
        before = states[series, step - 1] if step else start[series]
        x = states[series, step] if moved else before  # what the failed function was given
        cause = plan.system.explain(plan.arrays, series, step, not moved, x, np.zeros(y.shape[2]))
        cause = cause or "The simulation overflowed {}. Ask for fewer steps."
        raise NumericalError(cause.replace("{}", f"in series {series} at step {step}", 1))
    for j in model.angles:  # type: ignore[attr-defined]
        half = plan.arrays["observation.periods"][0, 0, j] / 2
        y[..., j] = half - (half - y[..., j]) % (2 * half)
    return states, y


def _accumulate(model: Model, start: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """x[t] = F x[t-1] + moves[t], as the core's prediction for a model that sees nothing."""
    n = model.n_states
    blind = Model(model.transition, np.zeros(n), 0, 1, initial_cov=0)
    blind = blind._trusting(initial_time=model.initial_time)
    plan = make_plan(blind._system)
    plan = plan.changed({"prior.mean": start[:, None], "transition_offset": moves})
    data = Data(np.broadcast_to(0.0, (*moves.shape[:2], 1)), True, False)
    return run(plan, data, ("mean",))["mean"]


def simulate(
    model: BaseModel,
    steps: int,
    series: int | None = None,
    seed: Any = None,
    additive: Contamination | None = None,
    innovation: Contamination | None = None,
    substitutive: Contamination | None = None,
) -> Simulation:
    """Draw states and observations from a model, with outliers if you wish.

    The first state is drawn from the prior. A state that is diffuse starts at ``initial_mean``.
    The ``angles`` of a nonlinear model come out in (-pi, pi].

    Parameters
    ----------
    model : Model or NonlinearModel
        The model, with n states and m observed values a step.
    steps : int
        The length T of each series. A per-step model must have exactly this many steps.
    series : int, optional
        The number B of series, for a batch. The default is a single series, or as many as the model
        has parameters for.
    seed : int or numpy.random.Generator, optional
        Anything that ``numpy.random.default_rng`` takes. The same seed gives the same clean draws
        whatever the contamination. By default each call draws afresh.
    additive : Contamination, optional
        Replaces draws of the observation noise, which spoils only those observations.
    innovation : Contamination, optional
        Replaces draws of the state noise, which makes the state jump.
    substitutive : Contamination, optional
        Replaces the observations themselves.

    Returns
    -------
    Simulation
        The states, the observations, and which steps were contaminated.

    Raises
    ------
    NumericalError
        If the states overflow, or a function of a nonlinear model has no value.

    See Also
    --------
    compare : Simulate, filter and score in one call.

    Examples
    --------
    >>> import numpy as np
    >>> import robustkf as rk
    >>> model = rk.structural(level=0.1)
    >>> wild = rk.Contamination(rate=0.05, cov=30.0**2)
    >>> dirty = rk.simulate(model, steps=200, series=10, seed=0, additive=wild)
    >>> dirty.observations.shape
    (10, 200, 1)

    The same seed without the contamination differs only at the contaminated steps.

    >>> sound = rk.simulate(model, steps=200, series=10, seed=0)
    >>> np.array_equal((dirty.observations != sound.observations)[..., 0], dirty.contaminated)
    True
    """
    system = require_model(model)._system
    T, n, m = whole_number("steps", steps, 0), system.n, system.m
    series = system.series if series is None else whole_number("series", series, 0)
    B = 1 if series is None else series
    for name, asked, fixed in (("steps", T, system.steps), ("series", B, system.series)):
        if fixed not in (None, asked):
            raise ValueError(f"{name} is {asked}, but the model is for {fixed}. Pass {fixed}.")
    fits_in_memory("The simulation", 24 * B * (T + 1) * (n + m), "Ask for fewer steps or series.")
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed must be a whole number from 0 or a Generator: {seed!r}.") from None
    start = np.broadcast_to(model.initial_mean, (B, n))
    if not isinstance(model.initial_cov, str):
        root = symmetric_root(finite_part(model.initial_cov, n))
        start = start + (root @ rng.standard_normal((B, n, 1)))[..., 0]
    standard = rng.standard_normal((B, T, n)), rng.standard_normal((B, T, m))
    w, v = (_noise(model, name, z) for name, z in zip(COVARIANCES, standard, strict=False))
    contaminated = _replace("innovation", innovation, w, rng)
    contaminated[:, : model.initial_time] = False  # That draw is not used.
    contaminated |= _replace("additive", additive, v, rng)
    if isinstance(model, Model):
        states = _accumulate(model, start, w + model.transition_offset)
        y = transformed(model.observation, states) + model.observation_offset + v
    else:
        states, y = _run_functions(model, start, standard, (w, v))
    contaminated |= _replace("substitutive", substitutive, y, rng)
    if series is None:
        return Simulation(states[0], y[0], contaminated[0])
    return Simulation(states, y, contaminated)
