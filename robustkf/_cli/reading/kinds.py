"""What a cell holds, by how it is spelled. The patterns suit both Python's `re` and Arrow's."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..columns import is_text

MISSING = frozenset(
    "na n/a n.a. n.a nan -nan null none nil missing nat <na> \\n #n/a #na".split()
    + ["", "-", "--", "---", "–", "—", ".", "..", "...", ":", "?"]
)
ERROR = r"#[¡¿]?[^\d\s!?]+0?[!?]|#n/?[avdb]|#+|err:\d+|\*+"  # as spreadsheets show them

SPACES = " '’\u00a0\u202f\u2009"  # between thousands


def _number(mark: str) -> str:
    group, point = f"[{SPACES}{',' if mark == '.' else '.'}]", re.escape(mark)
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}|\d+)"
    return rf"(?:(?:{whole}(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?|inf|infinity)"


UNSIGNED = {mark: _number(mark) for mark in ".,"}
_CODES = "USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|ZAR|kr\\.?|Rs\\.?"
CURRENCY = f"(?:[A-Z]{{0,2}}[$€£¥₹₩₽₺₪]|{_CODES})"
_GAP = "[ \u00a0\u202f]?"
_LETTER = "A-Za-z%‰°ºµμΩ$€£¥₹₩₽₺₪℃℉łč"
_UNIT = f"[{_LETTER}][{_LETTER}²³/.]{{0,7}}[23]?"
FOOTNOTE = "[*#†‡]*"


def decorated_number(number: str) -> str:
    """A number with its sign, currency, unit and footnote marks, or in brackets for a loss."""
    return (
        rf"(?P<open>\(?)(?P<sign>[-+−]?)(?P<before>(?:[<>≤≥]|{CURRENCY})?){_GAP}(?P<inner>[-+−(]?)"
        rf"(?P<digits>{number}){_GAP}(?P<after>(?:{_UNIT})?)(?P<close>\)?){FOOTNOTE}"
    )


NUMBER = decorated_number(f"{UNSIGNED['.']}|{UNSIGNED[',']}")
MONTHS = (
    "jan|jän|ene|gen feb|fév|fev mar|mär|mrz|mrt apr|avr|abr may|mai|mag|mei jun|juin|giu "
    "jul|juil|lug aug|aoû|ago sep|set oct|okt|ott|out nov dec|dez|déc|dic"
).split()
MONTH = f"(?:{'|'.join(MONTHS)})[a-zäéûç]*\\.?"
TRIPLE = r"(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{2})\.?"  # in which order is to be found
_DAY = (
    rf"{TRIPLE}|\d{{4}}[./年-] ?\d{{1,2}}[./月-] ?\d{{1,2}}[.日]?|\d{{4}}[-/年]\d{{1,2}}月?"
    rf"|\d{{1,2}}[/-]\d{{4}}|\d{{4}}[- ]?[QMW]\d\d?|Q\d[- /]\d{{4}}"
    rf"|(?:[a-z]{{2,10}}\.?,? )?(?:\d{{1,2}}(?:st|nd|rd|th)?[ ./-]*)?{MONTH}[ ./-]*"
    rf"(?:\d{{1,2}}(?:st|nd|rd|th)?[ ,./-]+)?(?:\d{{4}}|\d\d)|\d{{4}}[ ./-]{MONTH}(?:[ ./-]\d\d?)?"
)
_SPACE = "[ \u00a0\u202f]*"
_ZONE = rf"(?:{_SPACE}(?:[a-z]{{1,5}})?(?:[-+]\d\d?(?::?\d\d)?)?(?: ?\(?[a-z/_ ]+\)?)?)"
_CLOCK = rf"\d{{1,2}}:\d\d(?::\d\d(?:[.,:]\d+)?)?(?:{_SPACE}[ap]\.?m\.?)?"
_UNTIL = r"(?:(?: ?[/–] ?| - | to | bis )\d.*)?"
CLOCK = rf"{_CLOCK}(?: ?[-–] ?{_CLOCK}| Uhr|Z)?"
DATE = (
    rf"(?:(?:{_DAY})(?:[T ,_]+(?:{_CLOCK}|\d\d?\.\d\d(?:\.\d\d)?|\d\d?){_ZONE})?"
    rf"|\d{{8}}[T:_ ]\d\d:?\d\d(?::?\d\d(?:\.\d+)?)?{_ZONE}"
    rf"|(?:[a-z]{{3}} )?{MONTH} +\d\d? {_CLOCK}(?: [a-z]{{3,4}})? \d{{4}}){_UNTIL}"
)
PATTERNS = {"number": NUMBER, "clock": CLOCK, "date": DATE}
_COMPILED = {
    kind: re.compile(p, re.IGNORECASE) for kind, p in ({"missing": ERROR} | PATTERNS).items()
}
_DOTTED_CLOCK = re.compile(r"([01]?\d|2[0-4])\.[0-5]\d\.[0-5]\d")
_NO_DATE = re.compile(r"0?0\..*|\d+\.00\..*")


@lru_cache(2**14)
def kind_of(cell: str, missing: frozenset[str]) -> str:
    """One of "missing", "number", "date", "clock" and "text"."""
    if cell.lower() in missing:
        return "missing"
    if len(cell) > 100:
        return "text"
    return next((kind for kind, pattern in _COMPILED.items() if pattern.fullmatch(cell)), "text")


def commonest_kind(cells: Iterable[str], missing: frozenset[str]) -> str:
    kinds = Counter(kind_of(cell, missing) for cell in cells)
    kinds.pop("missing", None)
    return max(kinds, key=lambda kind: (kinds[kind], kind != "text"), default="missing")


def sample_of(cells: Any, size: int = 500) -> list[Any]:
    return cells.take(np.arange(0, len(cells), max(1, len(cells) // size))).to_pylist()


def kind_of_column(cells: Any, missing: frozenset[str]) -> str:
    kind = cells.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return "number"
    if pa.types.is_temporal(kind) and not pa.types.is_interval(kind):
        return "clock" if pa.types.is_time(kind) else "date"
    if not is_text(kind):
        return "text"
    sample = [cell.strip() for cell in sample_of(cells) if cell]
    if commonest_kind(sample, missing) == "missing":
        known = pc.invert(pc.is_in(pc.utf8_lower(cells), pa.array(list(missing), kind)))
        sample = [cell.strip() for cell in sample_of(cells.filter(known)) if cell]
    if all(map(_DOTTED_CLOCK.fullmatch, sample)) and any(map(_NO_DATE.fullmatch, sample)):
        return "clock"
    return commonest_kind(sample, missing)
