"""Seeded damage to the contents of documents, arrays and tables. The containers stay valid."""

import copy
import datetime
import decimal

import numpy as np

ODD = [
    *(-1, 0, 1, 2, 7, 10**6, 2**63, 10**30, 10**400, 0.5, -0.5, 1e-320, 1e308, np.nan, np.inf),
    *(None, True, "", "sin", "where", "state", "nan", "diffuse", "RIC", "em", "\ud800"),
    *([], [[]], [1.0] * 3, [[1.0, 2.0]], ["a"], [None], {}, {"a": 1}),
]
CELLS = [
    *("", " ", "NA", "-", "inf", "1e999", "1e-400", "9" * 30, "1,5", "1.2.3", "0x1F", "(3)", "5%"),
    *("2024-02-30", "0001-01-01", "9999-12-31", "31/12/24", "24:61", "2024-01-01T00:00+25:00"),
    *("2024-W05", "2024Q5", "1700000000000", '"', '""', "'", "#", "=1+1", "\\", "\0", "\r", "\n"),
    *("\t", ";", ",", "|", "\ufeff", "\u2212 4", "\u0663", "\u00b2", "é" * 300),
]


def pick(items, rng):
    return copy.deepcopy(items[rng.integers(len(items))])


def mutate_document(part, rng):
    """Change, drop or repeat one entry somewhere inside parsed JSON."""
    key = pick([*part], rng) if isinstance(part, dict) else rng.integers(len(part))
    if isinstance(part[key], list | dict) and part[key] and rng.random() < 0.85:
        mutate_document(part[key], rng)
    elif rng.random() < 0.12:
        del part[key]
    elif rng.random() < 0.12 and isinstance(part, list):
        part.append(part[key])
    elif rng.random() < 0.3 and type(part[key]) in (int, float):
        part[key] = pick([part[key] + 1, part[key] - 1, -part[key], 1000 * part[key]], rng)
    else:
        part[key] = pick(ODD, rng)


def mutated_array(array, rng):
    numbers = [np.nan, np.inf, -np.inf, -1, 0, 0.5, 3, 1e9, 1e300, -1e300, 1e-320]
    if array.dtype.kind in "fi" and array.size and rng.random() < 0.7:
        where = np.arange(array.size).reshape(array.shape) == rng.integers(array.size)
        value = pick(numbers if array.dtype.kind == "f" else [-1, 0, 10**6, 2**62], rng)
        return np.where(where | (rng.random() < 0.3), value, array)
    flat = np.atleast_1d(array)
    forms = [flat[:0], flat[..., :0], flat[..., :-1], flat[None], flat.ravel(), np.r_[flat, flat]]
    if flat.ndim > 1:
        forms += [flat[:, :0], flat[:, :1], np.hstack([flat, flat]), np.asfortranarray(flat)]
    kinds = [bool, np.int8, np.float32, ">f8", complex, "U3", "M8[s]", "m8[Y]", "f8,f8"]
    return pick([*forms, *(np.ones(array.shape, kind) for kind in kinds)], rng)


def mutate_rows(rows, rng, cells=CELLS):
    """Change a list of lists of cells."""
    i, kind = rng.integers(3 if rng.random() < 0.3 else len(rows)) % len(rows), rng.integers(8)
    j = rng.integers(len(rows[i]) or 1)
    if kind < 3:
        rows[i][j : j + 1] = [pick(cells, rng)]
    elif kind == 3:
        rows[i][j : j + 1] = pick([[], rows[i][j : j + 1] * 2], rng)
    elif kind == 4:
        rows.insert(rng.integers(len(rows)), pick([rows[i], [], [pick(cells, rng)]], rng))
    elif kind == 5:
        cell = pick(cells, rng)
        for row in rows[i:]:
            row[j : j + 1] = [cell]
    elif kind == 6:
        del rows[i + 1 :]
    else:
        text = "".join(map(str, rows[i][j : j + 1]))
        at = rng.integers(len(text) + 1)
        rows[i][j : j + 1] = [text[:at] + str(pick(cells, rng)) + text[at + rng.integers(2) :]]


TYPED_CELLS = [
    *(None, True, -1, 2**63 - 1, 1e308, np.inf, np.nan, "", "x", "2024-01-01", "#N/A"),
    *(datetime.date(1, 1, 1), datetime.datetime(9999, 12, 31), datetime.time(9, 30)),
    *(datetime.timedelta(days=-3), decimal.Decimal("1.5")),
]
