"""Records the gains that series share, and remembers them: see _kernels/tape.pxi."""

import math

import numpy as np

from . import _builds, _cache
from ._plan import Plan
from ._threads import run_chunks

_TILE = _builds.baseline.tile_steps


def _tape(plan: Plan, pattern: np.ndarray | None, shape: tuple[int, ...]) -> Plan:
    """The plan with a tape for series that have the gaps of `pattern`, (1, T, m), or none."""
    core, s = _builds.baseline, plan.settings
    steps, size = s["origin"] + shape[1], core.record_size(s)
    belief = plan.system.n + 1 + 2 * plan.system.n**2
    room = max(1.2e6, 0.08 * math.prod(shape))
    capacity = min(steps, int(room / (size + belief / _TILE)) // _TILE * _TILE)
    gaps = pattern is not None
    key = (plan.key and plan.system.fingerprint, plan.key, s["smoothing"])
    tape = None
    if plan.key is not None and not gaps:
        tape = _cache.recall(key)
        if tape is not None and not (tape[2] and tape[0].shape[1] <= capacity):
            tape = tape if tape[3] == (steps, capacity) else None
    if tape is None:
        if not capacity:
            return plan
        records, beliefs = np.empty((capacity, size)), np.zeros((capacity // _TILE + 1, belief))
        data = pattern if gaps else np.broadcast_to(0.0, (1, steps, plan.system.m))
        arrays = {name: array for name, array in plan.arrays.items() if name != "state"}
        job = core.Job({**s, "origin": 0, "tape_gaps": gaps}, {**arrays, "data": data})
        [(length, settled)] = run_chunks(
            lambda _first, _end, control: job.record(records, beliefs, control),
            1,
            grain=1,
            seconds=capacity * plan.seconds(False),
            threads=1,
        )
        records.resize((length, size), refcheck=False)
        beliefs.resize((length // _TILE + 1, belief), refcheck=False)
        tape = (records[None], beliefs[None], settled, (steps, capacity))
        if plan.key is not None and not gaps:
            _cache.remember(key, tape, records.nbytes + beliefs.nbytes)
    if not tape[0].size:
        return plan
    arrays = {"tape": tape[0], "tape_beliefs": tape[1]}
    return plan.changed(arrays, tape_settled=tape[2], tape_gaps=gaps)


def with_tape(plan: Plan, y: np.ndarray) -> Plan:
    """Add a tape if a sample of the series suggests that it will be used."""
    (B, T, _), origin = y.shape, plan.settings["origin"]
    if B * T <= 256 or not plan.shares_cov or (origin and not plan.system.constant):
        return plan
    if plan.settings["clipping_origin"]:
        return plan
    pattern = None
    if B > 1 and T > 1:
        gaps = np.isnan(y[:: -(-B // 8), :4096])
        if gaps.any() and gaps.any((1, 2)).mean() > 0.7:
            if not origin and (gaps == gaps[0]).all():
                pattern = np.where(np.isnan(y[:1]), np.nan, 0.0)
            elif gaps.mean() > 0.002:
                return plan
    return _tape(plan, pattern, y.shape)
