"""The memory and the cores that this process may use, within a container's limits too."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", "surrogateescape")
    except OSError:
        return ""


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _unescaped(path: str) -> str:
    """mountinfo writes a space, for example, as \\040."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _mounts(root: Path, controllers: str) -> Iterator[tuple[str, str]]:
    """Where a hierarchy of control groups is mounted: the group at the top, and its folder.

    Version 1 names a hierarchy by its controllers, in any order. Version 2 has one, with no name.
    """
    for line in _text(root / "proc/self/mountinfo").splitlines():
        # id parent device top folder options... - type source options
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        if len(mount) < 5 or len(system) < 3:
            continue
        if controllers:
            matches = system[0] == "cgroup" and {*controllers.split(",")} <= {*system[2].split(",")}
        else:
            matches = system[0] == "cgroup2"
        if matches:
            yield _unescaped(mount[3]), _unescaped(mount[4])


def _usual_mounts(controllers: str) -> list[tuple[str, str]]:
    """The same by convention, for when no listed mount holds the process's group."""
    names = controllers.split(",")
    spellings = {controllers, ",".join(sorted(names)), *names}
    return [("/", f"/sys/fs/cgroup/{spelling}") for spelling in spellings]


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of Linux's control groups, version 1 or 2, whose limits bind this process."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        if not name.startswith("/") or (controllers and controller not in controllers.split(",")):
            continue
        group = PurePosixPath(name)
        mounts = [mount for mount in _mounts(root, controllers) if group.is_relative_to(mount[0])]
        for top, folder in mounts or _usual_mounts(controllers):
            own = group.relative_to(top)
            for ancestor in (own, *own.parents):
                yield root / folder.lstrip("/") / ancestor


def _limit(words: list[str]) -> float:
    """The first number, over the second if there is one. "max" and -1 mean no limit."""
    if not words or not all(word.isdecimal() and int(word) for word in words):
        return math.inf
    return int(words[0]) / int(words[1]) if len(words) > 1 else int(words[0])


def memory(root: Path = Path("/")) -> float:
    """In bytes."""
    try:
        limits: list[float] = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    except (AttributeError, ValueError, OSError):
        limits = [math.inf]
    for group in _groups(root, "memory"):
        limits += [_limit(_words(group / name)) for name in ("memory.max", "memory.limit_in_bytes")]
    return min(limits)


def processor_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that the process is allowed, or infinity."""
    limits = [math.inf]
    for group in _groups(root, "cpu"):
        old = _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        limits += [_limit(_words(group / "cpu.max")), _limit(old)]
    return min(limits)


_QUOTA = processor_quota()


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return math.ceil(min(len(os.sched_getaffinity(0)), _QUOTA))
    return os.cpu_count() or 1
