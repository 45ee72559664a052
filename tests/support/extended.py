"""The textbook filter and smoother in 420 digits, with a variance of 1e150 for diffuse states."""

import decimal
import math
from types import SimpleNamespace

import numpy as np

WIDE = decimal.Decimal(10) ** 150
_exact = np.frompyfunc(lambda value: decimal.Decimal(float(value)), 1, 1)


def _times(M, X):
    """M X, for an M of floats that is mostly zeros."""
    out = np.full((len(M), *X.shape[1:]), decimal.Decimal(0), object)
    for i, j in zip(*np.nonzero(M), strict=True):
        out[i] += X[j] if M[i, j] == 1 else decimal.Decimal(M[i, j]) * X[j]
    return out


def _variances(values):
    values = np.array(values, float)
    return np.where(values > 1e100, np.inf, values)


def _at(matrix, t):
    return matrix[t] if matrix.ndim == 3 else matrix


def _prior(model, n):
    cov = model.initial_cov
    if isinstance(cov, str):
        assert cov == "diffuse"
        cov = np.diag(np.full(n, np.inf))
    return np.where(np.isinf(cov), WIDE, _exact(np.where(np.isinf(cov), 0, cov)))


def extended(model, y, cuts=None, every=1):
    """For one series (T, m) of a model with independent sensors and no offsets.

    `cuts` (T, n) flags states that become diffuse again. The smoothed states' variances cost most,
    and are found at `every` so many steps.
    """
    with decimal.localcontext(prec=420, Emax=10**6, Emin=-(10**6)):
        return _extended(model, y, cuts, every)


def _extended(model, y, cuts, every):
    (T, m), n = y.shape, model.transition.shape[-1]
    x, P = _exact(model.initial_mean), _prior(model, n)
    history, loglik = [], 0.0
    for t in range(T):
        F, H, R = (_at(M, t) for M in (model.transition, model.observation, model.observation_cov))
        if t or model.initial_time == 0:
            x, P = _times(F, x), _times(F, _times(F, P).T) + _exact(_at(model.transition_cov, t))
        if cuts is not None:
            P = P + np.diag(np.where(cuts[t], WIDE, 0))
        sensors = []
        for j in np.flatnonzero(~np.isnan(y[t])):
            u = _times(H[[j]], P)[0]
            S = _times(H[[j]], u)[0] + _exact(R[j, j])
            e = _exact(y[t, j]) - _times(H[[j]], x)[0]
            k = u / S
            x, P = x + k * e, P - np.outer(k, u)
            sensors.append((H[[j]], k, S, e))
            if S < 1e60:
                loglik -= (math.log(2 * math.pi * float(S)) + float(e * e / S)) / 2
        history.append((x, P, sensors))

    found = SimpleNamespace(loglik=loglik, var=np.full((T, n), np.nan))
    found.filtered_mean, found.mean = np.empty((2, T, n))
    found.filtered_signal, found.filtered_signal_var = np.empty((2, T, m))
    found.signal, found.signal_var = np.empty((2, T, m))
    r, N = _exact(np.zeros(n)), _exact(np.zeros((n, n)))
    for t in reversed(range(T)):
        (x, P, sensors), H = history[t], _at(model.observation, t)
        U, mean = _times(H, P), x + P @ r
        filtered = np.diag(_times(H, U.T))
        found.filtered_mean[t], found.filtered_signal[t] = x, _times(H, x)
        found.filtered_signal_var[t] = _variances(filtered)
        found.mean[t], found.signal[t] = mean, _times(H, mean)
        found.signal_var[t] = _variances(filtered - ((U @ N) * U).sum(1))
        if t % every == 0:
            found.var[t] = _variances(np.diag(P) - ((P @ N) * P).sum(1))
        for h, k, S, e in reversed(sensors):
            Nk = N @ k
            r = r + _times(h.T, np.array([e / S - k @ r]))
            half = _times(h.T, (_exact(h[0]) * (1 / S + k @ Nk) / 2 - Nk)[None])
            N = N + half + half.T
        F = _at(model.transition, t).T
        r, N = _times(F, r), _times(F, _times(F, N).T)
    return found
