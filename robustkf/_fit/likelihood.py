"""The objective of a fit: a Gaussian log-likelihood, as a function of the raw parameters."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._engine.plan import Arrays, Plan, make_plan
from .._engine.run import run
from .._inputs.data import Data
from .._model.base import BaseModel
from .._model.system import System
from .parameters import FreeBlock, FreeParameters
from .prior import TrialPrior
from .start import Start


class Kept(NamedTuple):
    """The data under a method's verdicts."""

    y: np.ndarray  # (B, T, m), with NaN for the rejected values
    cuts: np.ndarray | None  # (B, T, n) bool: the states that jumped, and so start afresh


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Problem k is series k, or, when `pooled`, there is one problem: all the series."""

    parameters: FreeParameters
    template: BaseModel  # has the shape and the zeros of every model that may be tried
    classical: Plan  # the template's filter
    y: np.ndarray
    cuts: np.ndarray | None
    pooled: bool
    burn: int
    threads: int | None
    prior: TrialPrior | None

    @classmethod
    def of(
        cls,
        parameters: FreeParameters,
        y: np.ndarray,
        start: Start,
        *,
        pooled: bool = False,
        burn: int = 0,
        threads: int | None = None,
    ) -> "Likelihood":
        """Of all the values, for a search that begins at `start`."""
        template = parameters.template(start.raw, start.unit)
        plan = make_plan(template._system)
        prior = TrialPrior.of(parameters, plan.system)
        return cls(parameters, template, plan, y, None, pooled, burn, threads, prior)

    def given(self, kept: Kept) -> "Likelihood":
        """The likelihood of what these verdicts keep."""
        return replace(self, y=kept.y, cuts=kept.cuts)

    @property
    def system(self) -> System:
        return self.classical.system

    def series(self, problems: np.ndarray) -> Any:
        """The index of the series that these problems, in rising order, are about."""
        return slice(None) if self.pooled or len(problems) == len(self.y) else problems

    def plan(self, arrays: Arrays, series: Any) -> Plan:
        """The classical filter of these series, with these arrays."""
        plan, arrays = self.classical, dict(arrays)
        if self.cuts is not None:
            plan = plan.with_cuts(self.cuts)
        for name, own in {"initial_mean": "prior.mean", **self.system.core_names}.items():
            if name in arrays:
                arrays[own] = arrays.pop(name)
        if "initial_cov" in arrays:
            arrays |= {"prior.cov": arrays.pop("initial_cov"), "prior.wide": np.zeros((1, 1, 1))}
        plan = plan.rows(series).changed(arrays, tolerant=True)
        return plan if self.prior is None else plan.changed(self.prior.arrays(plan.arrays, series))

    def plan_at(self, raw: np.ndarray, series: Any) -> Plan:
        return self.plan(self.parameters.arrays(raw, series), series)

    def run(self, plan: Plan, series: Any, fields: Any, steps: int | None = None) -> Arrays:
        data = Data(self.y[series][:, :steps], True, False)
        return run(plan, data, fields, threads=self.threads)

    def total(self, values: Any) -> np.ndarray:
        """For each problem, from values for each of its series."""
        return values.sum(0, keepdims=True) if self.pooled else values

    def sums(self, arrays: Arrays, problems: np.ndarray, scores: bool) -> Arrays:
        """The log-likelihood, and perhaps twice its gradient in Q, R's diagonal and the prior."""
        series = self.series(problems)
        plan = self.plan(arrays, series).changed(smoothing=scores, single=True)
        fields = ["loglik", "transition_score", "observation_score"] if scores else ["loglik"]
        if scores and self.prior is not None:
            fields.append("prior_score")
        found = self.run(plan, series, fields)
        if self.burn:
            early = self.run(plan, series, fields, self.burn)
            found = {name: found[name] - early[name] for name in fields}
        good = np.isfinite(found["loglik"][:, 0, 0]) & self.parameters.feasible(arrays)
        found["loglik"] = np.where(good, found["loglik"][:, 0, 0], -np.inf)
        if scores:
            diagonal = found.pop("observation_score")[..., None] * np.eye(self.system.m)
            found["observation_cov"] = diagonal.reshape(len(good), 1, -1)
            found["transition_cov"] = found.pop("transition_score")
            found["prior.cov"] = plan.arrays["prior.cov"]
        return found

    def value(self, raw: np.ndarray, problems: np.ndarray) -> np.ndarray:
        arrays = self.parameters.arrays(raw, self.series(problems))
        return self.total(self.sums(arrays, problems, False)["loglik"])

    def _start_gradient(
        self, raw: np.ndarray, problems: np.ndarray, step: np.ndarray, i: int, found: Arrays
    ) -> np.ndarray:
        """What number i adds to the gradient by moving a stationary start."""
        move = step * (np.arange(self.parameters.size) == i)
        moved = self.plan_at(raw + move, self.series(problems))
        change = moved.arrays["prior.cov"] - found["prior.cov"]
        return self.total(0.5 * (change * found["prior_score"]).sum((1, 2))) / step[:, i]

    def has_score(self, block: FreeBlock) -> bool:
        """Whether the smoother gives this block's gradient."""
        if block.name in self.system.core_names or self.parameters.start[block.name].shape[1] > 1:
            return False
        if block.name == "observation_cov":
            return not self.system.correlated
        return block.name == "transition_cov"

    def gradient(
        self, raw: np.ndarray, problems: np.ndarray, step: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The value and the gradient: exact where there is a score, else by these differences."""
        parameters = self.parameters
        arrays = parameters.arrays(raw, self.series(problems))
        # The scores leave out how a nonlinear model's linearisation moves.
        exact = [self.system.affine and self.has_score(block) for block in parameters.blocks]
        found = self.sums(arrays, problems, any(exact))
        value, gradient = self.total(found["loglik"]), np.empty_like(raw)
        for block, scored in zip(parameters.blocks, exact, strict=True):
            if scored:
                pulled = parameters.pull(block, raw, arrays[block.name], found[block.name])
                gradient[:, block.span] = self.total(pulled)
                for i in block.span.start + np.flatnonzero(parameters.moves_start[block.span]):
                    gradient[:, i] += self._start_gradient(raw, problems, step, i, found)
                continue
            for i in range(block.span.start, block.span.stop):
                move = step * (np.arange(parameters.size) == i)
                up, down = self.value(raw + move, problems), self.value(raw - move, problems)
                sides = np.isfinite(up).astype(int) + np.isfinite(down)
                up, down = (np.where(np.isfinite(side), side, value) for side in (up, down))
                gradient[:, i] = (up - down) / (sides * step[:, i])
        return value, gradient

    def terms(self, raw: np.ndarray) -> np.ndarray:
        """How many values each problem's log-likelihood has a term for."""
        everyone = slice(None)
        found = self.run(self.plan_at(raw, everyone), everyone, ("distance", "freedom"))
        return self.total(found["freedom"][:, self.burn :].sum((1, 2)))
