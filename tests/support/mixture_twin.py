"""Mixture in plain NumPy, one series at a time: the filter and its smoother.

It leaves out only the vote on a season's phases, finite priors so wide that the core treats them
as diffuse, and values so absurd that rounding matters.
"""

import math
from copy import deepcopy
from types import SimpleNamespace

import numpy as np
from plain import at

from robustkf._methods.mixture import rule, tuning

N = SimpleNamespace(**tuning.numbers())


def soundness(method, e, variance, rate, run=0):
    """The probability that e is sound, and its density."""
    start = method.rate or N.first_rate
    most = max(N.most_rate, start)
    rate = np.clip(rate, min(N.least_rate, start), most) if method.learn else start
    rate = max(rate, run)
    side = {None: 1, "above": 2 * (e > 0), "below": 2 * (e < 0)}[method.side]
    z2, peak = e * e / variance, math.gamma(32) / math.gamma(31.5) / math.sqrt(63 * math.pi)
    sound = (1 - rate) * peak * (1 + z2 / 63) ** -32
    width = N.width * (N.one_side if method.side else 1)
    wild = rate * side / (math.pi * width * (1 + z2 / width**2))
    return sound / (sound + wild), (sound + wild) / math.sqrt(variance)


class Scale:
    def __init__(self, value=1.0):
        self.fast = self.slow = self.judged = self.reported = value
        self.speed = N.first_speed

    def move(self, judged, tests, lost=False):
        """`tests` has each value's z^2 in the model's units, soundness, and whether it repeats."""
        squares = np.array([max(square, repeats) for square, _, repeats in tests])
        weights = np.where(squares < N.feed_cap, 1, [p for _, p, _ in tests]) / max(len(tests), 1)
        squares = np.minimum(squares, N.feed_cap * max(judged, 1))
        self.fast = max(self.fast + N.fast_speed * weights @ (squares - self.fast), N.least_scale)
        self.slow = max(self.slow + self.speed * weights @ (squares - self.slow), N.least_scale)
        self.speed = max(self.speed - weights.sum() * self.speed**2, N.slow_speed)
        if lost:
            self.fast, self.speed = N.growth * judged, N.first_speed
        risen, fallen = (self.slow / N.slow_slack) ** 2, (self.slow * N.slow_slack) ** 2
        usual = np.clip(1, min(self.slow, risen), max(self.slow, fallen))
        self.judged = max(usual, min(self.fast, (self.fast / N.fast_slack) ** 2 / usual))
        self.reported = min(self.judged, self.fast * N.fade_slack)


class Belief:
    """The covariance is P + infinity * D. Suspects are dicts of influence, place and doubt."""

    def __init__(self, model):
        diffuse, n = isinstance(model.initial_cov, str), model.n_states
        self.x, self.D = model.initial_mean, np.eye(n) * diffuse
        self.P, self.suspects = np.zeros((n, n)) if diffuse else model.initial_cov, []

    def predict(self, F, Q, c):
        self.x, self.P, self.D = F @ self.x + c, F @ self.P @ F.T + Q, F @ self.D @ F.T
        for suspect in self.suspects:
            suspect["influence"] = F @ suspect["influence"]

    def take(self, h, y, r, k):
        """Correct with the gain k."""
        left = np.eye(len(h)) - np.outer(k, h)
        self.x, self.P = self.x + k * (y - h @ self.x), left @ self.P @ left.T + r * np.outer(k, k)
        return left


class Filter:
    def __init__(self, model, method):
        m, self.method, self.main = model.n_observed, method, Belief(model)
        tables = rule.jump_tables(model._system)
        self.jumps, self.drifts = (tables[k].reshape(m, -1) for k in ("jumps", "drifts"))
        self.rate, self.scale = np.full(m, method.rate or N.first_rate), Scale()
        self.previous, self.last, self.quarrels = np.full(m, np.nan), np.zeros(m), np.zeros(m)
        self.rejected, self.other_rejected, self.trip = np.zeros(m, bool), np.zeros(m, bool), None
        record = np.zeros(7) if model.surprises is None or not method.learn else model.surprises
        self.stayed, self.seen, self.reach = record[:3].copy(), record[3:6].copy(), record[6]

    def weigh(self, belief, y, late, own=False, runs=None):
        """Correct by each sensor in turn, given the noise of the sound ones before it."""
        out = SimpleNamespace(trust=np.ones(len(y)), precision=np.zeros(len(y)), tests=[])
        out.loglik = out.diffuse = out.size = out.quarrels = far = 0
        used, s, runs = [], self.scale.judged, np.zeros(len(y)) if runs is None else runs
        for j in sorted(np.flatnonzero(~np.isnan(y)), key=lambda j: late[j]):
            b = np.linalg.solve(self.R[np.ix_(used, used)], self.R[used, j])
            h, r = self.H[j] - b @ self.H[used], self.R[j, j] - b @ self.R[used, j]
            value = y[j] - b @ y[used]
            e, S, p = value - h @ belief.x, h @ belief.P @ h + r, 1.0
            seen = [h @ suspect["influence"] for suspect in belief.suspects]
            if diffuse := h @ belief.D @ h > 1e-9:
                k = belief.D @ h / (h @ belief.D @ h)
                left = belief.take(h, value, r, k)
                belief.D, out.diffuse = left @ belief.D @ left.T, out.diffuse + 1
            else:
                p, density = soundness(self.method, e, s * S, self.rate[j], runs[j])
                vacant = [not one["place"] for one in belief.suspects]
                if own and p >= 0.5 and (np.abs(seen)[vacant] > N.influence).any():
                    p = 1.0
                k = belief.P @ h / S
                belief.x = belief.x + p * k * e
                belief.P = belief.P - p * (S - (1 - p) * e * e / s) * np.outer(k, k)
                k, out.precision[j], out.size = p * k, 1 / S, max(out.size, e * e / S)
                out.tests.append((e * e / S, p, y[j] == self.previous[j]))
                far += (
                    e * e > N.feed_cap * s * S
                    and self.method.side == ["above", "below"][int(e > 0)]
                )
                out.loglik += np.log(density)
            if own and (diffuse or belief.suspects):
                distance = None if diffuse else e * e / (s * S)
                out.quarrels += self.test(belief, j, h, value, k, seen, distance, p)
            out.trust[j] = p
            used += [j] * int(p >= 0.5)
        out.accepted, out.rejected = len(used) - far, (out.trust < 0.5).sum()
        return out

    def test(self, belief, j, h, value, k, seen, distance, p):
        """What a value says of the suspects, in which it has the weights `seen`."""
        pairs = list(zip(belief.suspects, seen, strict=True))
        for suspect, weight in pairs:
            suspect["influence"] = suspect["influence"] - k * weight
        guilty = [(one, w) for one, w in pairs if one["place"] and abs(w) > N.influence]
        quarrel = any(one["doubt"] > 0 for one, _ in guilty) and (distance or 0) > N.quarrel**2
        quarrel &= bool(self.quarrels[j] < N.most_quarrels)
        if quarrel:
            e = value - h @ belief.x
            first, weight = max(
                guilty, key=lambda g: round(abs(g[1]) * (1 + (g[0]["doubt"] > 0)), 8)
            )
            if abs(value - self.last[j]) < abs(value - e - self.last[j]):
                belief.x = belief.x + first["influence"] * e / weight
            for one, weight in guilty:
                off = one["influence"] * e / weight
                belief.P = belief.P + np.outer(off, off) / self.scale.judged
                self.retracted.append(one["place"])
                one.update(place=None, doubt=1)
        sound, new = p >= 0.5 and not quarrel, None
        for one, weight in pairs:
            if distance is not None and not quarrel and abs(weight) > 1e-11:
                one["doubt"] -= max(abs(weight) / N.influence, 0.25 / len(h))
            if not one["place"] and abs(weight) > N.influence:
                one["doubt"], new = 1, new or one
        if sound and not new and distance is None:
            belief.suspects.append(new := {})
        if sound and new is not None:
            new.update(influence=k, place=(self.t, j), doubt=1)
        self.last[j] = value if sound else self.last[j]
        self.quarrels[j] = 0 if sound and new is None else self.quarrels[j] + quarrel
        if all(one["doubt"] <= 0 for one in belief.suspects):
            belief.suspects = []
        return quarrel

    def set_out(self, before, y, main, drifting):
        """The belief that takes the rejected values for a jump; or None."""
        rejected, y = main.trust < 0.5, y.copy()
        votes = np.where(rejected, 1, -N.dissent * ~np.isnan(y)) @ (self.H != 0) + N.dissent - 1
        seeds = rejected & (self.rate < self.rate[rejected].min() + N.rate_margin)
        spread = self.jumps[seeds].any(0) * before.P.diagonal()
        voted, held = seeds & ~(self.jumps & (votes <= 0)).any(1), []

        def free_move(j):
            """The least move that changes this reading by 1 and no held one; or None."""
            h, rows = self.H[j] * spread**0.5, self.H[held] * spread**0.5
            left = h - np.linalg.pinv(rows, 1e-6) @ rows @ h if held else h
            return spread**0.5 * left / (left @ h) if left @ h > N.unseen * (h @ h) else None

        if not voted.any():  # The state may still have jumped where the sound sensors do not look.
            held = [*np.flatnonzero(~rejected & ~np.isnan(y))]
            voted = seeds & [free_move(j) is not None for j in range(len(y))]
        seeds = voted
        away, states, used = deepcopy(before), np.zeros(len(before.x), bool), 0
        away.suspects = []
        if drifting and (self.drifts != self.jumps)[seeds].any():
            states = self.drifts[seeds].any(0)
            away.D = away.D + np.diag(1.0 * states)
        else:
            for j in np.flatnonzero(seeds):
                if (direction := free_move(j)) is not None:
                    away.take(self.H[j], y[j], self.R[j, j], direction)
                    states |= self.jumps[j] * spread * self.H[j] != 0
                    y[j], used, held = np.nan, used + 1, [*held, j]
        found = self.weigh(away, y, ~seeds)
        if seeds.any() and used + found.accepted > main.accepted:
            return {"other": away, "trust": found.trust, "states": states, "disputed": seeds}
        return None

    def course(self, trip, y, main, e, before):
        """Whom the values side with, and where they lie between home and away."""
        seen, gap = ~np.isnan(y), e - (y - self.H @ trip.other.x)
        weights = (main.precision * gap**2)[seen]
        shares = (e / np.where(gap == 0, 1, gap))[seen]
        share = weights @ np.clip(1 - shares if trip.ahead else shares, -1, 1)
        share, agree = share / (weights.sum() or 1), weights.sum() < N.merge * self.scale.judged
        idle = main.diffuse or (agree and not (seen & trip.disputed).any())
        apart = trip.states * (trip.other.x - before.x) ** 2 / self.scale.judged
        if (apart > N.full_size**2 * before.P.diagonal()).any():
            idle = idle or weights.sum() < 4 * N.merge * self.scale.judged
        if agree and trip.passed and not idle:
            return "merged", 1
        if not (idle or trip.ahead or main.rejected) and share < 0.5:
            return "back", share
        other = self.weigh(trip.other, y, self.other_rejected)
        trip.trust, (home, away) = other.trust, (other, main) if trip.ahead else (main, other)
        rejects, untested = trip.disputed & (away.trust < 0.5), other.diffuse and not trip.ahead
        near = rejects & (main.trust < 0.5) & (abs(e - gap) < N.near * abs(e)) & (not trip.ahead)
        fails, other.accepted = (rejects & ~near).any(), other.accepted + near.sum()
        if away.accepted < home.accepted:
            return "back" + " idle" * bool(idle), share
        if idle:
            return "idle", share
        if away.accepted == home.accepted:
            if fails:
                return "lost", share
            if share < 0.5 or untested or (home.rejected and not trip.ahead):
                return "back", share
        return ("untested", share) if untested else ("passed", 1)

    def keep_record(self, trip, course, share):
        ends = course == "back" or (course == "lost" and trip.ahead)
        lasted = course == "merged" or (not ends and trip.age == self.method.patience - 1)
        own = min(trip.age, 3) - 1
        for k in range(own, 3) if lasted else [own] if own < 2 or ends else []:
            self.stayed[k] += trip.weight * (share - self.stayed[k] / N.memory)
            self.seen[k] += trip.weight * (1 - self.seen[k] / N.memory)
        if course == "back" and trip.age < 3 and trip.size < N.reach**2 * self.reach:
            self.reach *= N.shrink
        if (lasted or course == "lost") and share > 0:
            self.reach = max(self.reach, trip.size * share**2)

    def is_due(self, trip):
        mostly = 2 * self.stayed > self.seen + N.prior_events * np.array([2, 1, 1])
        tested = trip.passed > 0 or trip.age == 1
        tested &= trip.age > 2 or trip.size < N.reach**2 * self.reach
        tested &= trip.weight * N.full_size**2 > N.quarrel**2 or trip.size * N.gross > self.reach
        patience = self.method.patience
        lasted = trip.age >= patience and trip.passed >= min(2, patience - 1)
        return lasted or (tested and mostly[min(trip.age, 3) - 1 :].all())

    def exchange(self, trip, main):
        self.main, trip.other, main.trust, trip.trust = (
            trip.other,
            self.main,
            trip.trust,
            main.trust,
        )
        trip.other.suspects = []

    def step(self, t, y, F, H, Q, R, c, predicts):
        self.t, self.H, self.R, self.retracted, trip, turn = t, H, R, [], self.trip, None
        for belief in [self.main, *([trip.other] if trip else [])] * predicts:
            belief.predict(F, Q, c)
        before, e, seen = deepcopy(self.main), y - H @ self.main.x, ~np.isnan(y)
        young = bool(before.suspects) or abs(before.D).max() > 1e-9
        late = self.rejected | (self.rate > self.rate.min() + N.rate_margin)
        runs = np.zeros(len(y))
        if trip and not trip.ahead:  # A value near away may be one more of a run of outliers.
            runs += (
                N.run * trip.weight * trip.disputed * (abs(y - H @ trip.other.x) < N.alike * abs(e))
            )
        main = self.weigh(self.main, y, late, True, runs)
        if len(y) > 2 and main.accepted < main.rejected and not young:  # Ask the majority.
            second = self.weigh(belief := deepcopy(before), y, main.trust >= 0.5, False, runs)
            if second.accepted > main.accepted:
                self.main, main = belief, second
        troubled, course = main.rejected and not main.quarrels, ""
        swells = trip and not main.accepted
        swells = swells and (len(y) > 1 or self.rate[0] < N.common * (trip.tries + 1))

        if trip:
            course, share = self.course(trip, y, main, e, before)
            if self.method.learn and "idle" not in course and trip.age < self.method.patience:
                self.keep_record(trip, course, share)
            if "back" in course and trip.ahead:
                turn, troubled = SimpleNamespace(**vars(trip), at=t, back=True), False
                self.exchange(trip, main)
            trip.passed = 0 if course == "lost" else trip.passed + (course == "passed")
            trip.stale = trip.stale + 1 if course == "idle" and troubled else 0
            trip.age += course != "idle"
            over = trip.ahead and (course == "lost" or trip.passed >= 2 * self.method.patience)
            over |= "back" in course or course == "merged"
            over |= trip.stale >= (self.method.patience if len(y) > 1 else 1)
            trip = None if over or main.quarrels else trip
        start = before if len(y) > 1 else self.main
        if trip and course == "lost":
            trip.tries += 1
            away = self.set_out(start, y, main, trip.tries % 2)
            trip = away and SimpleNamespace(**vars(trip) | away | {"started": t})
        elif troubled and not trip and (away := self.set_out(start, y, main, False)):
            weight = min(main.size / self.scale.judged / N.full_size**2, 1)
            trip = SimpleNamespace(**away, began=t, started=t, size=main.size, weight=weight)
            trip.age, trip.ahead, trip.passed, trip.tries, trip.stale = 1, False, 0, 0, 0
        if troubled and trip and not trip.ahead and self.is_due(trip):
            turn, trip.ahead = SimpleNamespace(**vars(trip), at=t, back=False), True
            self.exchange(trip, main)

        if trip:
            self.other_rejected[seen] = trip.trust[seen] < 0.5
        if self.method.learn:
            self.scale.move(self.scale.judged, main.tests, course == "lost" and swells)
        self.trip, self.previous[seen], self.rejected[seen] = trip, y[seen], main.trust[seen] < 0.5
        self.rate += seen * N.rate_speed * (1 - main.trust - self.rate)
        return main, turn


def filtered(model, y, method):
    state, out = Filter(model, method), SimpleNamespace(turns=[], retracted=[], loglik=0)
    rows = []
    for t, values in enumerate(y):
        F, H, Q, R, c, d = at(model, t)
        main, turn = state.step(t, values - d, F, H, Q, R, c, bool(t or model.initial_time == 0))
        s, change = state.scale.reported, bool(turn and not turn.back)
        rows.append((state.main.x, s * state.main.P, main.trust, s, change))
        out.turns += [turn] * bool(turn)
        out.retracted, out.loglik = out.retracted + state.retracted, out.loglik + main.loglik
    out.mean, out.cov, out.trust, out.scale, out.change = map(np.array, zip(*rows, strict=True))
    return out


def _gaussian(model, y, extra, cuts):
    """Smoothed means and covariances, from the information in every equation at once."""
    T, n = len(y), model.n_states
    information, pull = np.zeros((T * n, T * n)), np.zeros(T * n)

    def add(t, rows, value, noise):
        """An equation in the states up to step t."""
        states = slice((t + 1) * n - rows.shape[1], (t + 1) * n)
        information[states, states] += rows.T @ np.linalg.solve(noise, rows)
        pull[states] += rows.T @ np.linalg.solve(noise, value)

    for t in range(T):
        F, H, Q, R, c, d = at(model, t)
        kept, seen = ~cuts[t], np.isfinite(y[t] + extra[t])
        if t:
            add(t, np.c_[-F, np.eye(n)][kept], c[kept], Q[np.ix_(kept, kept)])
        elif not isinstance(model.initial_cov, str):
            x, P = model.initial_mean, model.initial_cov
            x, P = (x, P) if model.initial_time else (F @ x + c, F @ P @ F.T + Q)
            add(t, np.eye(n)[kept], x[kept], P[np.ix_(kept, kept)])
        add(t, H[seen], (y[t] - d)[seen], R[np.ix_(seen, seen)] + np.diag(extra[t][seen]))
    cov = np.linalg.inv(information + 1e-10 * np.eye(T * n))  # A state may be cut off from all.
    blocks = [cov[t * n : (t + 1) * n, t * n : (t + 1) * n] for t in range(T)]
    return (cov @ pull).reshape(T, n), np.array(blocks)


def _first_verdicts(model, y, method, found):
    """The filter's, with each lasting jump moved back to where it began."""
    trust, cuts, lasting = found.trust.copy(), np.zeros(found.mean.shape, bool), []
    for place in found.retracted:
        trust[place] = 0
    keeps = np.abs(model.transition.diagonal(0, -2, -1)).reshape(-1, model.n_states).mean(0) > 0.95
    for turn in found.turns:
        chance = len(y) * (found.trust < 0.5).mean() ** turn.age
        if not turn.back:
            trust[turn.started : turn.at] = found.trust[turn.at]
            lasting.append((turn.began if keeps[turn.states].any() else turn.started, turn.states))
        elif turn.age < method.patience or chance > N.chance:
            trust[turn.started : turn.at] = 0
            lasting.pop()
        else:
            lasting.append((turn.at, turn.states))
    for began, states in lasting:
        sound = ((found.trust >= 0.5) & ~np.isnan(y))[:began].any(1).sum()
        if sound < model.n_states + method.patience - 1:  # a bad start, and no regime
            trust[:began], began = 0, 0
        cuts[began] |= states
    return np.where(np.isnan(y), 1, trust), cuts


def smoothed(model, y, method):
    found, (T, m) = filtered(model, y, method), y.shape
    trust, cuts = _first_verdicts(model, y, method, found)
    extra, seen = np.where(trust < 0.5, np.inf, 0), ~np.isnan(y)
    for done in range(int(N.rounds)):
        mean, cov = _gaussian(model, y, extra, cuts)
        prior = (method.rate or N.first_rate) / N.rate_speed
        rate = (T - trust.sum(0) + prior) / (seen.sum(0) + 1 / N.rate_speed)
        new, more, score, scale = np.ones((T, m)), np.zeros((T, m)), np.zeros((T, m)), np.ones(T)
        backward, later = Scale(found.scale[-1]), np.full(m, np.nan)
        pull = np.full((T, m), np.inf)  # the square of a value's effect on the signal, over R
        for t in reversed(range(T)):
            (_, H, _, R, _, d), s, tests = at(model, t), max(found.scale[t], backward.judged), []
            for j in np.flatnonzero(seen[t]):  # each value against all the others
                v = H[j] @ cov[t] @ H[j]
                if (left := 1 - v / (R[j, j] + extra[t, j])) > 1e-4 and v < 1e8:
                    e, S = (y[t, j] - d[j] - H[j] @ mean[t]) / left, v / left + R[j, j]
                    p = new[t, j] = soundness(method, e, s * S, rate[j])[0]
                    more[t, j] = np.inf if p < N.least_trust else S * (1 - p) / p
                    score[t, j] = e * e / (s * S)
                    pull[t, j] = (e * (S - R[j, j]) / S) ** 2 / R[j, j]
                    tests.append((e * e / S, p, y[t, j] == later[j]))
                later[j] = y[t, j]
            if method.learn:
                backward.move(s, tests)
            scale[t] = (found.scale[t] + backward.reported) / 2
        again = ((score > N.gross) & (extra < np.inf) & (new < 0.5)).any()
        if again:  # A bad value makes its neighbours look bad too: only the worst nearby goes.
            worst, reach = score * (accused := (trust >= 0.5) & (new < 0.5)), max(3, model.n_states)
            nearby = [worst[max(t - reach, 0) : t + reach + 1].max() for t in range(T)]
            held = accused & (worst < np.maximum(nearby, 0.1 * worst.max())[:, None])
            new[held], more[held] = trust[held], extra[held]
        taken_back = (trust < N.least_trust) & (new >= 0.5)
        again |= done < N.rounds // 2 and (taken_back & (pull > scale[:, None])).any()
        trust, extra = new, more
        if not again:
            break
    mean, cov = _gaussian(model, y, extra, cuts)
    change = cuts.any(1) & (np.arange(T) > 0)
    return SimpleNamespace(mean=mean, cov=cov * scale[:, None, None], trust=trust, change=change)
