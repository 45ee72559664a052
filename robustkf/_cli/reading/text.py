"""From the bytes of a text file to numbered rows of cells."""

import codecs
import csv
import re
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

from ..messages import note
from .header import COMMENT, HEAD, Row
from .kinds import kind_of
from .separated import TextBlock, cut, lines_of, separated_rows
from .spaces import aligned_rows, tokens

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NONE = "\0"  # the separator of a table with one column


def _marked_encoding(content: bytes) -> str:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > len(content[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _as_utf8(content: bytes, encoding: str | None) -> bytes:
    chosen = encoding or _marked_encoding(content)
    if chosen == "utf-8" and content.isascii():
        return content
    try:
        return content.decode(chosen).lstrip("\ufeff").encode()
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    # Western European text has its accents one or two at a time, and none that is valid UTF-8.
    other = re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]", content)
    if chosen == "utf-8" and not encoding and not other:
        note(
            f"line {line} is not UTF-8; read as Windows-1252. If names look wrong, give --encoding."
        )
        return content.decode("cp1252").encode()
    raise ValueError(
        f"line {line} is not {chosen} text. Name the file's encoding, as in --encoding cp1251."
    )


def _typed_characters(rows: Iterable[list[str]], missing: frozenset[str]) -> int:
    """The characters that lie in numbers, dates and times."""
    cells = Counter(cell.strip() for row in rows for cell in row[:30])
    typed = (cell for cell in cells if kind_of(cell, missing) not in ("text", "missing"))
    return sum(len(cell) * cells[cell] for cell in typed if cell[-1] not in ",;|")


def _cells(lines: list[str], sep: str) -> list[list[str]]:
    """Of the lines that this separator cuts."""
    rows = (tokens(line) if sep == " " else cut(line, sep) for line in lines)
    return [row for row in rows if len(row) > 1]


def _separator(head: list[str], missing: frozenset[str]) -> str:
    """The one that makes most of the text into numbers, dates and times; " " for runs of spaces."""
    lines = [line for line in head if line.strip()]
    plain = [line for line in lines if not COMMENT.match(line)]
    lines = plain if sum(bool(re.search(r"\d", line)) for line in plain) > 1 else lines
    sample = [line[:4000] for line in lines[:: 1 + len(lines) // 100]]
    scores = {sep: _typed_characters(_cells(sample, sep), missing) for sep in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    if not scores[best]:
        best = next((sep for sep in scores if all(sep in line for line in sample)), _NONE)

    # Commas between digits may be decimal marks, unless the header has commas too.
    worded = any(re.search(r"[^\W\d].*,|,.*[^\W\d]", line) for line in lines[:100])
    marks = best != "," or not (worded or "," in "".join(lines[:1]))
    uncut = [cut(line, _NONE) for line in sample if marks or len(cut(line, ",")) == 1]
    scores[_NONE] = _typed_characters(uncut, missing)
    later = "".join(sample[len(sample) // 2 :])
    if best == _NONE or not re.search(r"[\t;|]|(?<!\d),|,(?!\d)", later):
        scores[" "] = _typed_characters(_cells(sample, " "), missing)
    return max((best, _NONE, " "), key=lambda sep: scores.get(sep, 0))


def text_rows(
    content: bytes, options: Namespace, missing: frozenset[str]
) -> tuple[Iterator[Row | TextBlock], str]:
    """The rows, and the separator."""
    content = _as_utf8(content, options.encoding).rstrip(b"\x1a")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in content:
        raise ValueError("it is not text. Pass CSV, Parquet, .xlsx or .npy, or give --encoding.")
    sep = {"\\t": "\t", "tab": "\t", "space": " "}.get(options.sep, options.sep)
    if declared := re.match(rb'"?sep=([ -~\t])"?(?=\n)', content):
        sep, content = sep or declared[1].decode(), content[declared.end() :]
    if sep is not None and (len(sep) != 1 or sep in '"\r\n'):
        raise ValueError(f"--sep must be one character, other than a quote, but is {sep!r}.")
    csv.field_size_limit(2**31 - 1)
    head = list(islice(lines_of(content), HEAD))
    sep = sep or _separator(head, missing)
    if sep == " ":
        return aligned_rows(lines_of(content), head, missing), sep
    if b'" ' in content:
        content = re.sub(b'" +(?=' + re.escape(sep.encode()) + rb"|\n|$)", b'"', content)
    return separated_rows(content, sep), sep
