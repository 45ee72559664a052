"""A small store of recent calibrations and tapes, bounded in entries and in bytes."""

import os
import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

MOST_ENTRIES, MOST_BYTES = 128, 64 * 2**20

_entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
_lock = threading.Lock()


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)  # Its holder does not exist in the child.


def recall(key: Hashable) -> Any:
    with _lock:
        if key not in _entries:
            return None
        _entries.move_to_end(key)
        return _entries[key][0]


def remember(key: Hashable, value: Any, size: int) -> None:
    if size > MOST_BYTES:
        return
    with _lock:
        _entries[key] = value, size
        while len(_entries) > MOST_ENTRIES or sum(s for _, s in _entries.values()) > MOST_BYTES:
            _entries.popitem(last=False)


def clear() -> None:
    with _lock:
        _entries.clear()
