"""Checkpoints of version 1, in which a series' whole state is one row of numbers."""

from typing import Any

import numpy as np

from .._engine.plan import Arrays, Plan
from .._engine.state import FilterState

_NOISE = ("current", "first", "counted", "waited", "unsettled", "last_signal", "beyond")
_BANK_SIZE, _EM_WINDOW, _COUNTERS = 97, 250, 8


class _Row:
    """Takes named parts off the rows, (B, size), from left to right."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rest, self.parts = rows, dict[str, np.ndarray]()

    def take(self, prefix: str, sizes: dict[str, int], times: int = 1) -> None:
        """`times` records in a row, each with these parts."""
        width = sum(sizes.values())
        if self.rest.shape[1] < times * width:
            raise ValueError("its state does not fit its model")
        records = self.rest[:, : times * width].reshape(len(self.rest), times, width)
        self.rest = self.rest[:, times * width :]
        for name, size in sizes.items():
            self.parts[prefix + name] = records[..., :size].reshape(len(records), -1)
            records = records[..., size:]


def _noise_parts(adapt: dict[str, Any], belief: dict[str, int]) -> list[tuple[str, Any, int]]:
    n, layout = belief["mean"], [("state.noise.", dict.fromkeys(_NOISE, 1), 1)]
    if adapt["estimator"] == "bank":
        layout.append(("state.noise.bank.", {"loglik": 1, **belief}, _BANK_SIZE))
    window = adapt["window"] or (_EM_WINDOW if adapt["estimator"] == "em" else 0)
    if window:
        step = {"y": 1, "observation": n, "transition_offset": n}
        step |= {"transition": n * n, "transition_cov": n * n}
        layout.append(("state.noise.window.", step | belief, window))
    return layout


def migrated(arrays: Arrays, header: dict[str, Any], n: int, m: int) -> Arrays:
    """The members of version 2."""
    belief = {"mean": n, "wide": 1, "cov": n * n, "factor": n * n}
    noise = _noise_parts(header["adapt"], belief) if header["adapt"] else []
    row = _Row(np.asarray(arrays["state"], float)[:, 0, :])
    row.take("state.", belief)
    if header["method"] == "RIC":
        row.take("state.", {"lead": n})
    if header["method"] == "Mixture":
        row.take("state.", {"counters": _COUNTERS, "rate": m, "rejected": m})
        noise_size = sum(sum(sizes.values()) * times for _, sizes, times in noise)
        least = m + n + sum(belief.values())
        row.take("state.", {"unused": max(row.rest.shape[1] - noise_size, least)})
    for prefix, sizes, times in noise:
        row.take(prefix, sizes, times)
    if row.rest.size:
        raise ValueError("its state does not fit its model")
    tables = {k.replace("clipping_", "rule."): v for k, v in arrays.items() if "clipping_" in k}
    return {"outlier": arrays["outlier"], **tables, **row.parts}


def completed(arrays: Arrays, plan: Plan, series: int, steps: int) -> Arrays:
    """With the parts that version 1 lacks as a new stream has them, but past its start."""
    fresh = {name: part[:, 0] for name, part in FilterState.start(plan, series).parts().items()}
    if steps:
        fresh["state.escort_left"] = np.zeros((series, 1))
    return fresh | arrays
