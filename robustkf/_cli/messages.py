"""What goes to standard error."""

import sys
from collections.abc import Sequence

from .._inputs.names import first_few


def note(message: str) -> None:
    """Say what was assumed. --quiet does not hide these."""
    print(f"robustkf: note: {message}", file=sys.stderr)


def counted(count: int, thing: str) -> str:
    return f"1 {thing}" if count == 1 else f"{count:,} {thing}s"


def lines_named(lines: Sequence[int]) -> str:
    word = "lines" if len(lines) > 1 else "line"
    return f"{word} {first_few(lines, 5)}"
