"""The methods: small immutable descriptions of how a filter treats each new value."""

from typing import Any

from .._engine.plan import Plan, Rule, make_plan
from .._model.base import BaseModel
from .acm import ACM
from .adaptive import AdaptiveNoise
from .base import Method
from .baselines import Gate, StudentT, WeightedLikelihood
from .clipping import RIC, RLS
from .kalman import Kalman
from .mixture.method import Mixture
from .scores import GeneralizedError, Huber, InflatedNormal

METHODS: dict[str, type[Method]] = {
    kind.__name__: kind
    for kind in (
        Kalman,
        RLS,
        RIC,
        Huber,
        InflatedNormal,
        GeneralizedError,
        Gate,
        StudentT,
        WeightedLikelihood,
        ACM,
        Mixture,
    )
}
_DEFAULT = Mixture()


def suits(kind: type[Method], model: BaseModel) -> bool:
    if kind._one_sensor and model.n_observed > 1:
        return False
    return model._system.linear or not kind._needs_linear


def method_for(method: Any, model: BaseModel, adapt: Any = None) -> Method:
    """The `method` argument, checked against the model."""
    sensors = model.n_observed
    if method is None:
        method = _DEFAULT
    if type(method) is not METHODS.get(type(method).__name__):
        raise TypeError(
            f"method must be one of robustkf's methods, such as Mixture() or Kalman() with the "
            f"parentheses, but is {method!r}."
        )
    if sensors > 1 and method._one_sensor:
        raise ValueError(
            f"{type(method).__name__} takes one observed value a step, but the model has "
            f"{sensors}. Use Huber() or Mixture(), which take a vector."
        )
    if method._needs_linear and not model._system.linear:
        raise ValueError(
            f"{type(method).__name__} cannot run on a NonlinearModel: {method._needs_linear}. "
            "Use Mixture() or RLS()."
        )
    if adapt is not None and not model._system.linear:
        raise ValueError(
            "adapt cannot run on a NonlinearModel: its estimators filter the values again under "
            "one linear model. Mixture() follows the noise's size, and fit() estimates it."
        )
    if adapt is not None and not isinstance(adapt, AdaptiveNoise):
        raise TypeError(f"adapt must be AdaptiveNoise(...) or None, but is {adapt!r}.")
    if adapt is not None and sensors > 1:
        raise ValueError(
            f"adapt learns the variance of one observed value a step, but the model has "
            f"{sensors}. Estimate observation_cov with fit() instead."
        )
    return method


def adapter_for(adapt: AdaptiveNoise | None, method: Method) -> Rule | None:
    return None if adapt is None else adapt._adapter(method)


def rule_for(model: BaseModel, method: Method, steps: int | None) -> Rule:
    model._check_start()
    return method._completed(method._rule(model, steps), model)


def plan_for(model: BaseModel, method: Method, steps: int | None, adapt: Any = None) -> Plan:
    """The model keeps its latest plan, which is most of the set-up of a short call."""
    system, key = model._system, (method, adapt, steps)
    known, plan = system.latest_plan
    if known != key:
        plan = make_plan(system, rule_for(model, method, steps), adapter_for(adapt, method))
        system.latest_plan = key, plan
    return plan
