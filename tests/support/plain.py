"""Slow, plain statements of what the core computes."""

import math

import numpy as np
from scipy import linalg, special, stats

import robustkf as rk


def at(model, t):
    """F, H, Q, R, c, d of one series at step t."""
    names = "transition observation transition_cov observation_cov transition_offset"
    arrays = [getattr(model, name) for name in [*names.split(), "observation_offset"]]
    axes = [2, 2, 2, 2, 1, 1]
    return [a if a.ndim == k else a[min(t, len(a) - 1)] for a, k in zip(arrays, axes, strict=True)]


def conditioned(model, y):
    """Smoothed means and covariances, and the log-likelihood, from the joint normal law."""
    T, n = len(y), model.n_states
    prior = np.diag([np.inf] * n) if isinstance(model.initial_cov, str) else model.initial_cov
    diffuse = np.flatnonzero(np.isinf(prior.diagonal()))
    rows, means = [], []
    row, mean = np.eye(n, n * (T + 1)), model.initial_mean
    for t in range(T):
        F, _, _, _, c, _ = at(model, t)
        if t or model.initial_time == 0:
            row, mean = F @ row + np.eye(n, n * (T + 1), n * (t + 1)), F @ mean + c
        rows.append(row)
        means.append(mean)
    A, mean = np.vstack(rows), np.concatenate(means)
    _, Hs, Qs, Rs, _, ds = zip(*(at(model, t) for t in range(T)), strict=True)
    X = A @ linalg.block_diag(np.where(np.isinf(prior), 0, prior), *Qs) @ A.T
    seen = ~np.isnan(y.ravel())
    H = linalg.block_diag(*Hs)[seen]
    S = H @ X @ H.T + linalg.block_diag(*Rs)[np.ix_(seen, seen)]
    e = (y - np.array(ds)).ravel()[seen] - H @ mean
    K = np.linalg.solve(S, H @ X).T
    mean, cov = mean + K @ e, X - K @ H @ X
    if len(diffuse):  # Generalised least squares for the start of those states.
        Z, left = H @ A[:, diffuse], A[:, diffuse] - K @ H @ A[:, diffuse]
        spread = np.linalg.inv(Z.T @ np.linalg.solve(S, Z))
        mean, cov = mean + left @ spread @ Z.T @ np.linalg.solve(S, e), cov + left @ spread @ left.T
    loglik = -0.5 * (
        len(e) * math.log(2 * math.pi) + np.linalg.slogdet(S)[1] + e @ np.linalg.solve(S, e)
    )
    blocks = [cov[t * n : (t + 1) * n, t * n : (t + 1) * n] for t in range(T)]
    return mean.reshape(T, n), np.array(blocks), loglik


def clip(v, b, norm=None):
    size = np.linalg.norm(v) if norm is None else math.sqrt(v @ norm @ v)
    return v * (b / size) if size > b else v


def _score(method, e, s2, R):
    a, S = abs(e), s2 + R
    D, s, phi, k = math.sqrt(S), math.sqrt(s2), math.sqrt(R), stats.norm.isf(method.alpha / 2)
    z = a / D
    if z <= k:
        return a / S
    if isinstance(method, rk.InflatedNormal):
        return a / (s2 + R * (z / k) ** 4)
    rho = 1 - 2 * stats.norm.sf(z) / method.alpha

    def gA(a):
        t = special.erf(a / (s * math.sqrt(2)))
        E = s * math.sqrt(2 / math.pi) * math.exp(-(a**2) / (2 * s2)) + a * t
        return t * (E / phi) ** ((1 - rho) / (1 + rho)) / (phi * (1 + rho))

    return min(gA(a) - (gA(k * D) - k / D) * math.exp(k - z), a / S)


def _noise(method, e, H, Pp, R):
    """The R that a reweighting method corrects with."""
    if isinstance(method, rk.WeightedLikelihood):
        return R * (1 + e @ np.linalg.solve(R, e) / method.threshold**2)
    G = R
    while isinstance(method, rk.StudentT):  # the published iteration, however long it takes
        K = Pp @ H.T @ np.linalg.inv(H @ Pp @ H.T + G)
        r, before = e - H @ K @ e, G
        G = (method.dof * R + np.outer(r, r) + H @ (Pp - K @ H @ Pp) @ H.T) / (method.dof + 1)
        if (np.abs(G - before) <= 1e-13 * G).diagonal().all():
            break
    return G


def _hampel(method, z):
    """psi(z) and psi'(z)."""
    a, b, c = method.a, method.b, method.c
    if z <= b:
        return min(z, a), float(z <= a)
    return (a * (c - z) / (c - b), -a / (c - b)) if z < c else (0, 0)


def filtered(model, y, method, bound=None, multiplier=None):
    """Each published method as its formula reads, for a finite prior."""
    x = x0 = model.initial_mean
    P, n = model.initial_cov, model.n_states
    out = {k: [] for k in ("mean", "cov", "predicted_mean", "predicted_cov", "outlier")}
    for t, values in enumerate(y):
        F, H, Q, R, c, d = at(model, t)
        if t or model.initial_time == 0:
            x, x0, P = F @ x + c, F @ x0 + c, F @ P @ F.T + Q
        out["predicted_mean"].append(x)
        out["predicted_cov"].append(P)
        seen, outlier = ~np.isnan(values), False
        if seen.any():
            H, R, values, Pp = H[seen], R[np.ix_(seen, seen)], (values - d)[seen], P
            e, S = values - H @ x, H @ P @ H.T + R
            z = math.sqrt(e @ np.linalg.solve(S, e))
            k = stats.chi.isf(getattr(method, "alpha", 1e-3), len(e))
            K = P @ H.T @ np.linalg.inv(H @ P @ H.T + _noise(method, e, H, P, R))
            P, move, outlier = P - K @ H @ P, K @ e, z > k
            if isinstance(method, rk.Kalman):
                outlier = False
            elif isinstance(method, rk.RLS) and method.protect == "additive":
                move, outlier = clip(move, bound[t]), np.linalg.norm(move) > bound[t]
            elif isinstance(method, rk.RLS):
                r, G = e - H @ move, Pp @ H.T @ np.linalg.pinv(H @ Pp @ H.T, 1e-12)
                move, outlier = move + G @ (r - clip(r, bound[t])), np.linalg.norm(r) > bound[t]
            elif isinstance(method, rk.RIC):
                z1, z2 = multiplier[t] @ (np.eye(n) - K @ H) @ (x0 - x), multiplier[t] @ move
                part = {"joint": z1 + z2, "observation": z2, "state": z1}[method.clip]
                norm = np.linalg.pinv(P) if method.norm == "information" else None
                held = clip(part, bound[t], norm)
                move, outlier = z1 + z2 - part + held, held is not part
                guard = math.inf if method.guard is None else stats.chi.isf(method.guard, len(e))
                x0 = x0 + K @ clip(values - H @ x0, guard, np.linalg.inv(S))
            elif isinstance(method, rk.Huber):
                move = move * min(1, k / z)
            elif isinstance(method, rk.InflatedNormal | rk.GeneralizedError):
                move = Pp @ H[0] * np.sign(e) * _score(method, e[0], (S - R).item(), R.item())
            elif isinstance(method, rk.Gate) and outlier:
                move, P = 0, Pp
            elif isinstance(method, rk.ACM):
                psi, slope = _hampel(method, z)
                P = Pp - psi / z * K @ S @ K.T
                if method.covariance == "derivative":
                    P -= (slope - psi / z) * np.outer(move, move) / z**2
                move, outlier = psi / z * move, z > method.a
            x, P = x + move, (P + P.T) / 2
        out["mean"].append(x)
        out["cov"].append(P)
        out["outlier"].append(outlier)
    return {k: np.array(v) for k, v in out.items()}


def backward(model, forward):
    """Rauch, Tung and Striebel's pass over a filter's output."""
    mean, cov = forward["mean"].copy(), forward["cov"].copy()
    for t in range(len(mean) - 2, -1, -1):
        Pp = forward["predicted_cov"][t + 1]
        J = cov[t] @ at(model, t + 1)[0].T @ np.linalg.pinv(Pp, 1e-13)
        mean[t] += J @ (mean[t + 1] - forward["predicted_mean"][t + 1])
        cov[t] += J @ (cov[t + 1] - Pp) @ J.T
    return mean, cov
