"""Reads dates and clock times as people write them. Each distinct part is read once."""

import contextlib
import datetime
import itertools
import re
import warnings
from argparse import Namespace
from typing import Any, NoReturn

import dateutil.parser
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._inputs.regularity import find_calendar
from ..._inputs.times import DAY, MONTH, Times, dates_from, fine
from ..columns import Column, Sheet, encoded, matching, to_numpy
from . import kinds

_NAT = np.datetime64("NaT", "us")
_SPACE = "[ \u00a0\u202f]*"
_CLOCK = (
    r"(?i)^(?P<hour>\d\d?)(?:[:.]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?:[.,:](?P<part>\d+))?)?)?"
    rf"{_SPACE}(?:(?P<half>[ap])\.?m\.?)?(?P<zone>.*)$"
)
_OFFSET = re.compile(
    r"(?:z|utc|gmt)?(?:([-+])(\d\d?)(?::?(\d\d))?)?(?: ?\(?[a-z/_ ]+\)?)?", re.IGNORECASE
)
_UNTIL = r"(?: - | to | bis | ?– ?)\d.*$|/\d{4}-\d\d-.*$"
_SHORT_YEAR = re.compile(r"(?!.*\d{4}).*[^\W\d].*")  # beside the name of a month
_ENGLISH = "jan feb mar apr may jun jul aug sep oct nov dec".split()
# option: where the year, the month and the day are
_ORDERS = {"--dayfirst": (2, 1, 0), "--monthfirst": (2, 0, 1), "--yearfirst": (0, 1, 2)}
_HINTS = {"--dayfirst": "dd.mm.yy", "--monthfirst": "mm.dd.yy", "--yearfirst": "yy.mm.dd"}


def month_number(word: str) -> int:
    """0 if it names no month."""
    known = re.fullmatch(kinds.MONTH, word, re.IGNORECASE)
    return next(
        (k + 1 for k, p in enumerate(kinds.MONTHS) if known and re.match(p, word.lower())), 0
    )


def with_century(years: np.ndarray) -> np.ndarray:
    """Two digits mean 1969 to 2068, unless the years run through that turn."""
    used = np.unique(years[years < 100])
    first = 69
    if len(used) > 1 and ((used >= 60) & (used < 69)).any() and ((used >= 69) & (used < 78)).any():
        first = used[np.diff(used, prepend=used[-1] - 100).argmax()]
    return np.where(years >= 100, years, years + np.where(years < first, 2000, 1900))


def _unambiguous_date(text: str) -> Any:
    """A date whose order is not in doubt; NaT for anything else."""
    with contextlib.suppress(ValueError, OverflowError):
        if found := re.fullmatch(
            r"(\d{4})(?:\D ?(\d\d?)(?:\D ?(\d\d?))?\D?|(\d\d)(\d\d))", text.replace("-M", "M")
        ):
            year, month = int(found[1]), int(found[2] or found[4])
            day = int(found[3] or found[5] or 1)
            if not re.search("[QqWw]", text):
                return datetime.datetime(year, month, day)
        if found := re.fullmatch(r"(?i)(\d{4})[- ]?Q0?(\d)|Q(\d)[- /](\d{4})", text):
            return datetime.datetime(
                int(found[1] or found[4]), 3 * int(found[2] or found[3]) - 2, 1
            )
        if found := re.fullmatch(r"(?i)(\d{4})[- ]?W(\d\d?)", text):
            return datetime.datetime.fromisocalendar(int(found[1]), int(found[2]), 1)
        if found := re.fullmatch(r"(\d\d?)[/-](\d{4})", text):
            return datetime.datetime(int(found[2]), int(found[1]), 1)
        if months := [k for word in re.findall(r"[^\W\d]+", text) if (k := month_number(word))]:
            numbers = re.findall(r"\d+", text)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if len(numbers) in (1, 2):
                    words = ["1", *numbers] if len(numbers) == 1 else numbers
                    words.insert(1, _ENGLISH[months[-1] - 1])
                    return dateutil.parser.parse(" ".join(words))
    return _NAT


def _day_readings(days: list[str], name: str, options: Namespace) -> dict[str, np.ndarray]:
    """These dates under each order that they may have; NaT for those that then are none."""
    triples = [re.fullmatch(kinds.TRIPLE, day) for day in days]
    doubtful = np.array([found is not None for found in triples], bool)
    settled = np.array(
        [
            _NAT if found else _unambiguous_date(day)
            for day, found in zip(days, triples, strict=True)
        ],
        "M8[us]",
    )
    short = np.array([bool(_SHORT_YEAR.fullmatch(day)) for day in days]) & ~np.isnat(settled)
    if short.any():
        years = settled[short].astype("M8[Y]").view(np.int64) + 1970
        months = settled[short].astype("M8[M]")
        settled[short] = (
            settled[short] - months + (months + 12 * (with_century(years % 100) - years) * MONTH)
        )
    if not doubtful.any():
        return {"": settled}
    parts = np.array([found.groups() for found in triples if found], np.int64).T
    orders = [option for option, hint in _HINTS.items() if re.search(hint, name, re.IGNORECASE)]
    if options.order:
        orders = [options.order]
    dotted = all("." in found[0] for found in triples if found)  # Those do not begin with the year.
    readings = {}
    for option in orders or list(_ORDERS)[: 2 if parts[2].max() > 31 or dotted else 3]:
        year, month, day = parts[list(_ORDERS[option])]
        readings[option] = settled.copy()
        readings[option][doubtful] = dates_from(with_century(year), month, day)
    return readings


def read_clocks(text: Any, latest: int = 24) -> tuple[np.ndarray, np.ndarray, bool]:
    """The times of day and their offsets from UTC, or NaT; and whether the text says no more."""
    distinct, which = encoded(text)
    found = pc.extract_regex(distinct, _CLOCK)

    def part(name: str) -> Any:
        return pc.fill_null(pc.struct_field(found, name), "")

    hour, minute, second = (
        to_numpy(pc.utf8_lpad(part(k), 1, "0").cast(pa.int64()))
        for k in ("hour", "minute", "second")
    )
    unit, digits = (
        ("ns", 9) if (pc.max(pc.utf8_length(part("part"))).as_py() or 0) > 6 else ("us", 6)
    )
    fraction = pc.utf8_rpad(pc.utf8_slice_codeunits(part("part"), 0, digits), digits, "0")
    morning, evening = matching(part("half"), "a"), matching(part("half"), "p")
    real = (hour <= np.where(morning | evening, 12, latest)) & (minute < 60) & (second <= 60)
    real &= to_numpy(pc.or_(pc.is_valid(found), pc.fill_null(pc.equal(distinct, ""), False)))
    hour = np.where(morning | evening, hour % 12 + 12 * evening, hour)
    clock = ((hour * 60 + minute) * 60 + second) * 10**digits + to_numpy(fraction.cast(pa.int64()))
    zones, zone = encoded(pc.utf8_trim_whitespace(part("zone")))
    offsets, complete = np.full(len(zones), "NaT", "m8[us]"), True
    for k, words in enumerate(zones.to_pylist()):
        known = _OFFSET.fullmatch(words)
        if known and (known[1] or words.lower() in ("z", "utc", "gmt")):
            minutes = 60 * int(known[2] or 0) + int(known[3] or 0)
            offsets[k] = np.timedelta64(-minutes if known[1] == "-" else minutes, "m")
        elif words:
            complete = False
            real &= (zone != k) | bool(known or re.fullmatch(r"[-–] ?\d\d?:\d\d.*", words))
    clock = np.where(real, clock.astype(f"m8[{unit}]"), np.array("NaT", f"m8[{unit}]"))
    return clock[which], offsets[zone][which], complete


def _split_off_clock(text: Any) -> tuple[Any, Any]:
    """Each cell's date and what follows it."""
    sample = kinds.sample_of(text)
    if all(re.fullmatch(r"[^\s,]+ \d\d?[:.]\d\d\b.*", cell) for cell in sample):
        pieces = pc.split_pattern(
            pc.binary_join_element_wise(text, pa.scalar("", text.type), pa.scalar(" ", text.type)),
            " ",
            max_splits=1,
        )
        return pc.list_element(pieces, 0), pc.utf8_trim_whitespace(pc.list_element(pieces, 1))
    if any(
        re.search(r":\d\d( [a-zA-Z]{3,4})? \d{4}$", cell) for cell in sample
    ):  # The year is last.
        text = pc.replace_substring_regex(text, r" (\d\d?:\d\d.*) (\d{4})$", r" \2 \1")
    if all(re.fullmatch(r"\d{8}\D.*|\d{4}-\d\d-\d\d[T ]\d\d", cell) for cell in sample):
        pattern = r"^(?P<day>[\d-]*)\D?(?P<clock>.*)$"
    else:
        clock = r"\d\d?:\d\d.*|\d\d\.\d\d(?:\.\d\d)?|\d\d? ?[AaPp][Mm].*"
        pattern = f"^(?P<day>.*?)(?:[T ,_]+(?P<clock>{clock}))?$"
    found = pc.extract_regex(text, pattern)
    return pc.fill_null(pc.struct_field(found, "day"), ""), pc.fill_null(
        pc.struct_field(found, "clock"), ""
    )


def _iso(text: Any) -> Times | None:
    """Arrow's own reading, which is the quickest."""
    unit = "ns" if any(re.search(r"\.\d{7}", cell) for cell in kinds.sample_of(text)) else "us"
    with contextlib.suppress(pa.ArrowInvalid):
        text[:10].cast(pa.timestamp(unit))
        return Times(to_numpy(text.cast(pa.timestamp(unit))))
    ends, which = (
        encoded(pc.utf8_slice_codeunits(text, -6))
        if not text[0].as_py().endswith("Z")
        else (None, None)
    )
    with contextlib.suppress(pa.ArrowInvalid):
        utc = to_numpy(text.cast(pa.timestamp(unit, "UTC")).cast(pa.timestamp(unit)))
        if ends is None and to_numpy(pc.ends_with(text, "Z")).all():
            return Times(utc, np.zeros(len(utc), "m8[us]"))
        if ends is not None and matching(ends, r"[-+]\d\d:\d\d").all():
            offset = read_clocks(pa.array(["00:00" + end for end in ends.to_pylist()]))[1][which]
            return Times(utc + offset, offset)
    return None


def fullness(times: Times) -> float:
    """The share of its steps that these times fill, if they are a regular series; else 0."""
    placed = find_calendar(times.distinct()[0], lambda: np.nan)
    return 0.0 if placed is None else len(placed.steps) / (placed.steps[-1] + 1)


def _likeliest(readings: dict[str, Times]) -> dict[str, Times]:
    """Those that give a regular series, and then those that are in order."""
    shares = {option: fullness(times) for option, times in readings.items()}
    for option, times in readings.items():
        days = times.wall.astype("M8[D]")
        midmonth = days.astype("M8[M]") == (days - DAY).astype("M8[M]")
        midmonth &= days.astype("M8[M]") == (days + DAY).astype("M8[M]")
        if (
            midmonth.all()
            and len(gaps := np.diff(np.unique(days)))
            and gaps.min() >= np.timedelta64(365, "D")
        ):
            shares[option] /= 4  # Yearly data are dated the first or the last of a month.
    readings = {k: times for k, times in readings.items() if 2 * shares[k] >= max(shares.values())}
    moves = {option: np.diff(times.instants.view(np.int64)) for option, times in readings.items()}
    turns = {option: min((move < 0).sum(), (move > 0).sum()) for option, move in moves.items()}
    return {k: times for k, times in readings.items() if not turns[k]} or readings


def _lack_the_year(days: list[str], clock: np.ndarray) -> bool:
    """Mar 15 is a day, not March 2015, if it has a clock or is followed by Mar 16."""
    found = [re.fullmatch(r"([^\W\d]+)\.? +\d\d?", day) for day in days]
    months = [match[1] for match in found if match]
    followed = any(a == b for a, b in itertools.pairwise(months))
    return len(months) == len(days) and (followed or bool(clock.view(np.int64).any()))


def refuse_time(sheet: Sheet, column: Column, wrong: np.ndarray) -> NoReturn:
    row = int(wrong.argmax())
    cell = column.cells[row].as_py()
    found = "it has no time" if cell in ("", None) else f"{cell!r} is not a time like the others"
    raise ValueError(
        f"{sheet.where(row, column)}: {found}. Correct or remove the row, or pass --time none to "
        "take the rows as even steps."
    )


def _typed(cells: Any) -> Times:
    if pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("us"))
    if getattr(cells.type, "tz", None) is None:
        return Times(fine(to_numpy(cells)))
    wall = fine(to_numpy(pc.local_timestamp(cells)))
    return Times(wall, wall - to_numpy(cells.cast(pa.timestamp(cells.type.unit))))


def read_dates(sheet: Sheet, column: Column, options: Namespace) -> tuple[Times, bool]:
    """The times, and whether they say all that the cells do."""
    if column.cells.null_count:
        refuse_time(sheet, column, to_numpy(pc.is_null(column.cells)))
    if not column.is_text:
        return _typed(column.cells), True
    if (times := _iso(column.cells)) is not None:
        return times, True
    text = column.cells
    ranges = any(re.search(_UNTIL, cell) for cell in kinds.sample_of(text))
    days, clocks = _split_off_clock(
        pc.replace_substring_regex(text, _UNTIL, "") if ranges else text
    )
    (days, which), (clock, offset, complete) = encoded(days), read_clocks(clocks)
    if _lack_the_year(days.to_pylist(), clock):
        raise ValueError(
            f"{sheet.where(0, column)}: {text[0].as_py()!r} has no year. Add it, or pass --time "
            "none to take the rows as even steps."
        )
    zoned = ~np.isnat(offset)
    odd = np.isnat(clock) | (zoned != (2 * zoned.sum() > len(zoned))) & complete
    readings = {
        option: Times(dates[which] + clock, offset if zoned.all() else None)
        for option, dates in _day_readings(days.to_pylist(), column.name, options).items()
    }
    wrong = {option: np.isnat(times.wall) | odd for option, times in readings.items()}
    readings = {option: times for option, times in readings.items() if not wrong[option].any()}
    if not readings:
        refuse_time(sheet, column, min(wrong.values(), key=np.count_nonzero))
    first, *others = (readings if len(readings) == 1 else _likeliest(readings)).items()
    for _, times in others:
        if (differ := times.wall != first[1].wall).any():
            row = int(differ.argmax())
            choices = [f"{option} ({own.shown(row)})" for option, own in (first, *others)]
            raise ValueError(
                f"{sheet.where(row, column)}: the dates do not settle how {text[row].as_py()!r} "
                f"is to be read. Pass {' or '.join(choices)}."
            )
    return first[1], complete and not ranges
