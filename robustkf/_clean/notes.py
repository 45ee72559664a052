"""Says in words what `clean` found, and what is doubtful."""

import numpy as np

from .._inputs.checks import among, warn_of_data
from .screen import FEWEST

Traits = dict[str, np.ndarray]  # a row for each series: see work.py
Given = tuple[float, ...] | None  # the caller's periods

_MOST_CHANGED, _MOST_MOVED = 0.05, 0.1  # shares of the values and of their total


def periods_of(traits: Traits, series: int) -> tuple[float, ...]:
    return tuple(int(p) if p == int(p) else float(p) for p in traits["periods"][series] if p)


def _listed(numbers: tuple[float, ...] | np.ndarray) -> str:
    *others, last = (f"{number:.10g}" for number in numbers)
    return f"{', '.join(others)} and {last}" if others else last


def _tests(traits: Traits, given: Given, repairs: bool) -> tuple[np.ndarray, ...]:
    """Whether too many values changed, whether the total did, and whether a period is unused."""
    return (
        traits["flagged"] * repairs + traits["coded"] > _MOST_CHANGED * traits["count"],
        (np.abs(traits["moved"]) > _MOST_MOVED) & repairs,
        ((traits["periods"] > 0).sum(-1) < len(given or ())) & (traits["count"] > 0),
    )


def doubtful(traits: Traits, given: Given, repairs: bool = True) -> np.ndarray:
    """Without `repairs`, what was done about outliers does not count."""
    return np.logical_or.reduce(_tests(traits, given, repairs))


def doubts(traits: Traits, series: int, given: Given, repairs: bool = True) -> list[str]:
    own, notes = {name: values[series] for name, values in traits.items()}, []
    many, moved, unused = _tests(own, given, repairs)
    if many:
        changed, count = own["flagged"] * repairs + own["coded"], own["count"]
        notes.append(f"It replaced {changed:,.0f} of {count:,.0f} values ({changed / count:.1%}).")
    if moved:
        notes.append(f"The repairs change the total by {own['moved']:+.0%}.")
    if unused:
        periods = tuple(period for period in given or () if period not in own["periods"])
        notes.append(
            f"The period {_listed(periods)} was not used: that takes two full periods, and the "
            f"values span {own['span']:,.0f} steps."
        )
    return notes


def _of_values(own: Traits) -> list[str]:
    share, rest = f"{own['rest_share']:.0%} of the values", f"{own['rest']:g}"
    if own["way"]:
        moves = "rises" if own["way"] > 0 else "falls"
        return [f"Like a counter it only {moves}, so all values in that order were kept."]
    if own["intermittent"] and (own["rest"] == 0 or own["levels"] < 2):
        return [f"It is intermittent: {share} are {rest}, and the others were judged as a group."]
    if own["levels"] > 1:
        return [f"It keeps to {own['levels']:.0f} levels, which were never flagged."]
    return [f"{share} are {rest}, which was never flagged."] * bool(own["rest_share"])


def _of_model(own: Traits, periods: tuple[float, ...]) -> list[str]:
    notes = ["No season was found or given."]
    if periods:
        seasons = "a season" if len(periods) == 1 else "seasons"
        notes = [
            f"It has {seasons} of {_listed(periods)} steps{', in local time' * int(own['local'])}."
        ]
    steady = own["noise"] + own["ar_variance"] / (1 - own["ar"] ** 2)
    moves = (
        "wanders"
        if own["level"] * own["span"] > 3 * steady
        else "is steady, and values revert to it"
    )
    moves = "moves with a slope" if own["slope"] else moves
    if changes := int(own["changes"]):
        moves = f"jumps {'once' if changes == 1 else f'{changes:,} times'}, and otherwise {moves}"
    return [*notes, f"Its level {moves}."]


def findings(traits: Traits, series: int, repairs: bool = True) -> list[str]:
    own, notes = {name: values[series] for name, values in traits.items()}, []
    if own["coded"]:
        codes = _listed(own["codes"][~np.isnan(own["codes"])])
        notes.append(f"{own['coded']:,.0f} values of {codes} were taken as a code for missing.")
    if own["outside"]:
        notes.append(f"{own['outside']:,.0f} of the values lay outside the bounds.")
    if not (count := own["count"] - own["coded"] - own["outside"]):
        return [*notes, "It has no values to go by."]
    if count < FEWEST:
        return [*notes, f"With fewer than {FEWEST} values, only glaring outliers can be found."]
    notes += _of_model(own, periods_of(traits, series))
    if repairs:
        notes += _of_values(own)
        if own["bent"]:
            notes.append("Its swings grow with its level, so it was judged on a log-like scale.")
        if own["lowest"] >= 0:
            notes.append("It is never negative, and nor are the repairs.")
    return notes


def notes_on(traits: Traits, series: int, given: Given) -> list[str]:
    first = [f"Doubtful: {note[0].lower()}{note[1:]}" for note in doubts(traits, series, given)]
    return first + findings(traits, series)


def warn(traits: Traits, given: Given) -> None:
    if (which := doubtful(traits, given)).any():
        first = int(which.argmax())
        where = among(which) + f", first in series {first}" * (len(which) > 1)
        warn_of_data(
            f"The cleaning is doubtful{where}. {' '.join(doubts(traits, first, given))} "
            "Read the result's notes and look at its plot before you use it."
        )
