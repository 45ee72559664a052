"""Records the gains that series share, and remembers them: see _kernels/loops/tape.pxi."""

import math
from typing import NamedTuple

import numpy as np

from . import builds, cache
from .plan import Plan
from .threads import run_chunks

_FEW_STEPS = 256  # of all the series together. So few do not repay the recording.
# A tape may take this many doubles, or this share of the data's size if that is more.
_LEAST_ROOM, _SHARE_OF_DATA = 1.2e6, 0.08
_SAMPLED_SERIES, _SAMPLED_STEPS = 8, 4096  # in which gaps are looked for
# If more than this share of the series have gaps of their own, and more than this share of the
# values are missing, the series would be off the tape most of the time.
_GAPPY_SERIES, _GAPPY_VALUES = 0.7, 0.002


class _Tape(NamedTuple):
    records: np.ndarray  # (1, length, size)
    beliefs: np.ndarray  # (1, tiles, size)
    settled: bool  # its last record holds for ever
    size: int  # the doubles in both
    asked: tuple[int, float]  # the steps and the doubles that it was made for


def _recorded(plan: Plan, y: np.ndarray, gaps: bool, room: float) -> _Tape:
    """As many steps of the one series `y` as fit in `room` doubles, or until the gains settle."""
    build, steps = builds.one_lane(), y.shape[1]
    sizes = plan.sizes(build, 1, steps)
    tile, record, belief = sizes["tile_steps"], sizes["record_size"], sizes["belief_size"]
    capacity = min(steps, int(room / (record + belief / tile)) // tile * tile)
    records, beliefs = np.empty((1, capacity, record)), np.zeros((1, capacity // tile + 2, belief))
    length, settled = 0, False
    if capacity:
        inputs = plan.changed(origin=0, tape_gaps=gaps).inputs(build, y)
        inputs = {name: value for name, value in inputs.items() if not name.startswith("state.")}
        inputs["escort"] = None
        kernel, outputs = build["engine.record"], {"tape": records, "tape_beliefs": beliefs}
        [reply] = run_chunks(
            lambda first, end, control: builds.core.run(kernel, inputs, outputs, 0, 1, control),
            1,
            grain=1,
            seconds=capacity * plan.seconds(False) + plan.start_seconds(capacity),
            threads=1,
            states=plan.system.n if plan.multiplies else 0,
        )
        length, settled = reply["length"], bool(reply["settled"])
    records.resize((1, length, record), refcheck=False)
    beliefs.resize((1, length // tile + 1, belief), refcheck=False)
    return _Tape(records, beliefs, settled, records.size + beliefs.size, (steps, room))


def _tape(plan: Plan, pattern: np.ndarray | None, shape: tuple[int, ...]) -> Plan:
    """The plan with a tape for series that have the gaps of `pattern`, (1, T, m), or none."""
    steps = plan.modes["origin"] + shape[1]
    room = max(_LEAST_ROOM, _SHARE_OF_DATA * math.prod(shape))
    if pattern is not None:
        tape = _recorded(plan, pattern, True, room)
    else:
        kind = builds.one_lane().name, plan.modes["smoothing"]
        key = None if plan.key is None else (plan.system.fingerprint, plan.key, kind)
        tape = cache.recall(key)
        # A remembered tape must be the one that would be recorded now, or results would vary.
        complete = tape and tape.settled and tape.records.shape[1] <= steps and tape.size <= room
        if not (complete or (tape and tape.asked == (steps, room))):
            tape = _recorded(plan, np.broadcast_to(0.0, (1, steps, shape[2])), False, room)
            if key:
                cache.remember(key, tape, 8 * tape.size)
    if not tape.records.size:
        return plan
    arrays = {"tape": tape.records, "tape_beliefs": tape.beliefs}
    return plan.changed(arrays, tape_settled=tape.settled, tape_gaps=pattern is not None)


def with_tape(plan: Plan, y: np.ndarray) -> Plan:
    """Add a tape if a sample of the series suggests that it will be used."""
    (B, T, _), origin = y.shape, plan.modes["origin"]
    if B * T <= _FEW_STEPS or not plan.shares_cov or (origin and not plan.system.constant):
        return plan
    if plan.settings["calibration_origin"]:
        return plan
    if plan.modes["farthest_move"]:  # That smoother needs more than the J on the tape.
        return plan
    pattern = None
    if B > 1 and T > 1:
        gaps = np.isnan(y[:: -(-B // _SAMPLED_SERIES), :_SAMPLED_STEPS])
        if gaps.any() and gaps.any((1, 2)).mean() > _GAPPY_SERIES:
            if not origin and (gaps == gaps[0]).all():
                pattern = np.where(np.isnan(y[:1]), np.nan, 0.0)
            elif gaps.mean() > _GAPPY_VALUES:
                return plan
    return _tape(plan, pattern, y.shape)
