"""EM for many problems in lock-step.

For Q and a diagonal R the smoother's score G is all that is needed: C + C G C / T is the mean of
the disturbances' expected squares. Other parameters take the smoothed moments.
"""

from typing import NamedTuple

import numpy as np

from .._engine.plan import Arrays
from .._engine.run import run
from .._inputs.data import Data
from .._model.system import transposed
from .likelihood import Likelihood
from .parameters import FreeBlock, FreeParameters
from .search import CONVERGED, DEGENERATE, Optimum, Progress, Space, Stopping, polish

_LEAST_FACTOR = 1e-6  # on a variance in one step, so that rounding cannot make it negative
_CLIMBING = 0.01  # a gain that shows there is no peak, once the deviations have vanished
_SINGULAR = 1e-13  # the share of a correlation matrix's largest eigenvalue that counts as 0
_SHORTEST = 1e-3  # the share of a step at which halving it ends the search


def _inverse(C: np.ndarray) -> np.ndarray:
    """A generalised inverse that does not depend on the units of C's rows."""
    scale = np.sqrt(np.abs(np.diagonal(C, axis1=-2, axis2=-1)))
    scale = 1 / np.where(scale > 0, scale, np.inf)
    outer = scale[..., None] * scale[..., None, :]
    return np.linalg.pinv(np.nan_to_num(C * outer), _SINGULAR, hermitian=True) * outer


class _Smoothed(NamedTuple):
    mean: np.ndarray  # (series, steps, rows, 1)
    cov: np.ndarray | float  # (series, steps, rows, rows), or 0 for what was observed


class _Step:
    """One M-step: `raw` is changed block by block."""

    def __init__(self, likelihood: Likelihood, raw: np.ndarray, problems: np.ndarray) -> None:
        self.likelihood, self.raw, self.series = likelihood, raw.copy(), likelihood.series(problems)
        self.parameters: FreeParameters = likelihood.parameters
        self.arrays = self.parameters.arrays(raw, self.series)

    def matrix(self, name: str) -> np.ndarray:
        """(series or 1, steps or 1, rows, columns) at the present parameters."""
        array = self.arrays.get(name, self.likelihood.system.arrays.get(name))
        if array is None:
            return np.zeros((1, 1, 1, 1))
        array = array if name in self.arrays or len(array) == 1 else array[self.series]
        return self.parameters.matrices(name, np.nan_to_num(array))  # NaN is for a missing value.

    def blocks(self, name: str) -> list[FreeBlock]:
        return [block for block in self.parameters.blocks if block.name == name]

    def covariance(self, name: str, C: np.ndarray, G: np.ndarray, steps: int) -> None:
        """C and its score G are (series, steps or 1, r, r)."""
        total, count = self.likelihood.total, steps * (len(G) if self.likelihood.pooled else 1)
        for block in self.blocks(name):
            _, kind, rows, columns, states, span = block
            inside = (..., states[:, None], states)
            c, g = C[inside], G[inside]
            if kind == "variances":
                slope = total((c * g).sum((1, 2)))
                self.raw[:, span] *= np.sqrt(np.maximum(1 + slope / count, _LEAST_FACTOR))
            elif kind == "scale":
                rank = np.rint((c * _inverse(c)).sum((2, 3))).mean(1).clip(1)[: len(self.raw)]
                slope = total((c * g).sum((1, 2, 3))) / (count * rank)
                self.raw[:, span] *= np.sqrt(np.maximum(1 + slope, _LEAST_FACTOR))[:, None]
            else:
                now = C[: len(self.raw), :1].copy()
                change = total((c @ g @ c).sum(1)) / count
                if kind == "entries":  # Fisher scoring within the free entries
                    basis = np.zeros((len(rows), *C.shape[2:]))
                    basis[np.arange(len(rows)), rows, columns] = 1
                    basis = np.maximum(basis, transposed(basis))[inside]
                    white = _inverse(now[inside]) @ basis
                    information = np.einsum("kiab,kjba->kij", white, white)
                    slope = np.einsum("kab,iab->ki", total(g.sum(1)), basis) / count
                    change = np.einsum("kij,kj,iab->kab", _inverse(information), slope, basis)
                now[inside] += change[:, None]
                arrays = {**self.arrays, name: now.reshape(len(now), 1, -1)}
                self.raw[:, span] = self.parameters.raw(arrays, len(now))[:, span]

    def regression(
        self, name: str, W: np.ndarray, residual: np.ndarray, square: np.ndarray
    ) -> None:
        """Weighted least squares for a matrix M, given E[(z - M x) x'] and E[x x'] by step."""
        total = self.likelihood.total
        for _, kind, rows, columns, _, span in self.blocks(name):
            if kind == "scale":
                M = self.matrix(name)[:, -square.shape[1] :] / self.raw[:, span, None, None]
                slope = (M * (W @ residual)).sum((1, 2, 3))[:, None]
                information = (M * (W @ M @ square)).sum((1, 2, 3))[:, None, None]
            else:
                slope = (W @ residual).sum(1)[:, rows, columns]
                if W.shape[1] == 1:
                    square = square.sum(1, keepdims=True)
                pairs = W[..., rows[:, None], rows] * square[..., columns[:, None], columns]
                information = pairs.sum(1)
            self.raw[:, span] += (_inverse(total(information)) @ total(slope)[..., None])[..., 0]
            self.arrays = self.parameters.arrays(self.raw, self.series)

    def equation(
        self, name: str, z: _Smoothed, x: _Smoothed, cross: np.ndarray, seen: np.ndarray | None
    ) -> None:
        """z = M x + offset + noise, where `cross` is the smoothed covariance of z and x."""
        steps = x.mean.shape[1]
        if not steps or not any(block.name.startswith(name) for block in self.parameters.blocks):
            return

        def part(suffix: str) -> np.ndarray:
            return self.matrix(name + suffix)[:, -steps:]

        def residual() -> np.ndarray:
            return z.mean - part("") @ x.mean - part("_offset")

        C = part("_cov")
        W = _inverse(C if seen is None else C * (seen & transposed(seen)))
        spread = cross - part("") @ x.cov
        self.regression(
            name, W, residual() @ transposed(x.mean) + spread, x.mean @ transposed(x.mean) + x.cov
        )
        self.regression(f"{name}_offset", W, residual(), np.ones((*x.mean.shape[:2], 1, 1)))
        M, r = part(""), residual()
        square = (
            r @ transposed(r)
            + z.cov
            - M @ transposed(cross)
            - cross @ transposed(M)
            + M @ x.cov @ transposed(M)
        )
        G = W @ (square - C) @ W
        self.covariance(f"{name}_cov", C, G if C.shape[1] > 1 else G.sum(1, keepdims=True), steps)

    def from_moments(self) -> None:
        likelihood, n = self.likelihood, self.likelihood.system.n
        plan = likelihood.plan(self.arrays, self.series).changed(
            smoothing=True, predict_first=False
        )
        y, model = likelihood.y[self.series], self.parameters.model
        early = model.initial_time == 0 and not isinstance(model.initial_cov, str)
        if early:  # The prior's state becomes a step of its own, with nothing observed.
            pad = ((0, 0), (1, 0), (0, 0))
            stepwise = {k: a for k, a in plan.arrays.items() if a.shape[1] == y.shape[1] > 1}
            plan = plan.changed({k: np.pad(a, pad) for k, a in stepwise.items()})
            y = np.pad(y.astype(float), pad, constant_values=np.nan)
        fields = ("mean", "cov", "cross_cov")
        found = run(plan, Data(y, True, False), fields, threads=likelihood.threads)
        x = found["mean"][..., None]
        P, cross = (
            np.nan_to_num(found[k], posinf=0, neginf=0).reshape(*y.shape[:2], n, n)
            for k in fields[1:]
        )
        before, after = _Smoothed(x[:, :-1], P[:, :-1]), _Smoothed(x[:, 1:], P[:, 1:])
        self.equation("transition", after, before, cross[:, :-1], None)
        first = 1 if early else 0
        values = y[:, first:, :, None]
        seen, states = ~np.isnan(values), _Smoothed(x[:, first:], P[:, first:])
        unlinked = np.zeros((1, 1, y.shape[2], n))
        self.equation(
            "observation",
            _Smoothed(np.nan_to_num(values), 0),
            states,
            unlinked,
            None if seen.all() else seen,
        )
        if any(name.startswith("initial") for name in self.arrays):
            C = self._prior("initial_cov", model.initial_cov.reshape(-1, 1, n, n))
            mean = model.initial_mean.reshape(-1, 1, n, 1)
            gap = x[:, :1] - self._prior("initial_mean", mean)
            self.regression("initial_mean", _inverse(C), gap, np.ones((len(x), 1, 1, 1)))
            gap = x[:, :1] - self._prior("initial_mean", mean)
            self.covariance(
                "initial_cov",
                C,
                _inverse(C) @ (gap @ transposed(gap) + P[:, :1] - C) @ _inverse(C),
                1,
            )

    def _prior(self, name: str, fixed: np.ndarray) -> np.ndarray:
        if name in self.arrays:
            return self.matrix(name)
        return fixed if len(fixed) == 1 else fixed[self.series]

    def from_scores(self, found: Arrays) -> None:
        T = self.likelihood.y.shape[1]
        moves = max(T - self.parameters.model.initial_time, 1)
        for name, steps in (("transition_cov", moves), ("observation_cov", T)):
            G = self.parameters.matrices(name, found[name])
            self.covariance(name, self.matrix(name), G, steps)


def needs_moments(likelihood: Likelihood) -> bool:
    return not all(map(likelihood.has_score, likelihood.parameters.blocks))


def require_possible(likelihood: Likelihood) -> None:
    if needs_moments(likelihood) and not likelihood.system.linear:
        raise ValueError(
            'On a NonlinearModel, algorithm="em" fits only noises that are constant arrays, with '
            'uncorrelated sensors, which "unscented" does not have. Use algorithm="ml".'
        )
    if needs_moments(likelihood) and likelihood.burn:
        raise ValueError(
            'With algorithm="em", burn works only for a constant transition_cov and a diagonal '
            'observation_cov. Use algorithm="ml".'
        )


def maximise(
    likelihood: Likelihood, space: Space, raw: np.ndarray, problems: np.ndarray, stopping: Stopping
) -> Optimum:
    """Where constraints or rounding keep a step from gaining, it is halved until it does."""
    p, moments = Progress(raw, problems, stopping), needs_moments(likelihood)
    trial, length = p.raw.copy(), np.ones(len(p.raw))
    first = True
    while len(rows := p.active):
        step = _Step(likelihood, trial[rows], rows)
        found = likelihood.sums(step.arrays, rows, not moments)
        value = likelihood.total(found["loglik"])
        if moments:
            step.from_moments()
        else:
            step.from_scores(found)
        if first:
            trial[rows], first = step.raw, False
            p.begin(value)
            continue
        gain = value - p.value[rows]
        better = gain >= 0
        p.accept(rows[better], trial[rows[better]], value[better])
        length[rows] = np.where(better, 1, length[rows] / 2)
        trial[rows] = np.where(better[:, None], step.raw, (trial[rows] + p.raw[rows]) / 2)
        vanished = space.collapsed(p.raw, rows) & (gain > _CLIMBING)
        done = better & (gain < stopping.tol) & (p.iterations[rows] > 1)
        done |= length[rows] < _SHORTEST
        p.finish(done | vanished, np.where(vanished, DEGENERATE, CONVERGED))
    if likelihood.parameters.stationary:  # The M-step leaves out how such a start moves.
        polish(likelihood, space, p)
    return p.optimum()
