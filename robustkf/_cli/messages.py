"""What goes to standard error."""

import sys
from collections.abc import Sequence


def note(message: str) -> None:
    """Say what was assumed. --quiet does not hide these."""
    print(f"robustkf: note: {message}", file=sys.stderr)


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def lines_named(lines: Sequence[int]) -> str:
    shown = ", ".join(map(str, lines[:5])) + f" and {len(lines) - 5:,} more" * (len(lines) > 5)
    return f"line{'s' * (len(lines) > 1)} {shown}"
