"""A small store of recent calibrations and tapes, bounded in entries and in bytes."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

from .._inputs.process import LOCK

MOST_ENTRIES, MOST_BYTES = 128, 64 * 2**20

_entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()


def recall(key: Hashable) -> Any:
    with LOCK:
        if key not in _entries:
            return None
        _entries.move_to_end(key)
        return _entries[key][0]


def remember(key: Hashable, value: Any, size: int) -> None:
    if size > MOST_BYTES:
        return
    with LOCK:
        _entries[key] = value, size
        while len(_entries) > MOST_ENTRIES or sum(s for _, s in _entries.values()) > MOST_BYTES:
            _entries.popitem(last=False)


def clear() -> None:
    with LOCK:
        _entries.clear()
