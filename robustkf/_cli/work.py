"""What a command works on: the series of a table as arrays, their names, and the model."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np

from .._clean import checked_options, season_in
from .._inputs.calendars import Cycles, local_shift
from .._inputs.labels import Labels
from .._inputs.lazy import cached_property
from .._inputs.names import Names, as_names, first_few, listed, positions, unknown
from .._methods import METHODS
from .._model.lineup import in_sensor_order
from .._model.model import Model
from .findings import Report
from .reading import Table, read_table
from .series import Arranged, arranged
from .uneven import Uneven


def _in_model_order(table: Table, model: Model, path: str) -> Table:
    names = list(table.values)
    if model.n_observed not in (1, len(names)):
        raise ValueError(
            f"{path} is for {model.n_observed} observed values a step, but the value "
            f"columns are {names}. Choose {model.n_observed} with --columns."
        )
    if model.n_observed > 1 and table.sheet.named:
        names = in_sensor_order(model, np.zeros(len(names)), Labels(sensors=names))[1].sensors
    return table._replace(values={name: table.values[name] for name in names})


class TableJob:
    """Series are counted by group, and within a group by value column unless those are sensors."""

    def __init__(self, options: Namespace) -> None:
        self.options, self.report, o = options, Report(), options
        self.cleaning = checked_options(
            o.period, o.threshold, o.missing, o.bounds, o.max_gap, o.threads
        )
        self.shows_progress = not o.quiet and sys.stderr.isatty()
        self.method = {name.lower(): kind for name, kind in METHODS.items()}[o.method]()
        if o.model is not None and o.period is not None:
            raise ValueError("--period shapes the default model, so it cannot go with --model.")
        self.model = None if o.model is None else Model.load(o.model)
        try:
            self.series = self._arranged(read_table(o))
        except ValueError as error:
            raise ValueError(
                f"{'standard input' if o.input == '-' else o.input}: {error}"
            ) from None
        self.table, self.timeline = self.series.table, self.series.timeline
        self.sensors = self.model.n_observed if self.model else 1
        self.groups = len(self.timeline.which)
        self.per_group = len(self.table.values) // self.sensors
        self.lengths, self._columns = self.timeline.lengths, list(self.table.values.values())
        if self.model is not None:
            self.model = self._for_these_series(self.model)

    def _arranged(self, table: Table) -> Arranged:
        model, self.by_rows = self.model, False
        if model is None:
            seasons = season_in(self.cleaning)
            return arranged(table, lambda: seasons() or np.nan, self.options)
        table, steps = _in_model_order(table, model, self.options.model), model._system.steps
        if steps is None:
            return arranged(table, lambda: model._system.season, self.options)
        series = arranged(table, lambda: np.nan, self.options)
        lengths = series.timeline.lengths + self.options.steps
        if model._index is None and (lengths == steps).all() and not series.uneven.any():
            return series
        self.by_rows = True  # The library lines a per-step model up with rows and their times.
        return series.by_rows()

    def _for_these_series(self, model: Model) -> Model:
        count, path = self.groups * self.per_group, self.options.model
        if model._system.series is None:
            return model
        known = model.series_names
        given = self.names if known else None
        if known and given and (found := positions(known, given)) is not None:
            if (found < 0).any():
                raise ValueError(
                    f"the input has the series {unknown(given, found)}, but {path} is for "
                    f"{listed(known)}. Fit with --pooled to use a model on other series."
                )
            return model._part(found)._trusting(_index=model._index)
        if model._system.series != count:
            raise ValueError(
                f"{path} has one model for each of {model._system.series} series, but the "
                f"input has {count}. Fit it with --pooled to use it on other series."
            )
        return model

    @cached_property
    def _ids(self) -> list[tuple[Any, ...]]:
        rows = self.series.rows[self.timeline.starts[:-1]] // (len(self.table.across) or 1)
        ids = [
            self.table.sheet.columns[name].cells.take(rows).to_pylist() for name in self.table.by
        ]
        if ids:
            return list(zip(*ids, strict=True))
        if self.table.across:
            return [(f"row {k + 1}",) for k in rows]
        return [() for _ in rows]

    @cached_property
    def names(self) -> Names | None:
        """Of the series, if the file gives them any."""
        if not self.table.sheet.named or not (self.table.by or self.sensors == 1):
            return None
        if self.sensors > 1 or self.table.across:
            return as_names(self._ids)
        return as_names((*ids, name) for ids in self._ids for name in self.table.values)

    def name_of(self, series: int) -> str:
        names = list(self.table.values)
        columns = names if self.per_group == 1 else [names[series % self.per_group]]
        words = [str(part) for part in self._ids[series // self.per_group]]
        if not self.table.across:
            words.append("+".join(columns))
        return " ".join(words)

    def numbers(self, groups: np.ndarray) -> np.ndarray:
        """Of these groups' series."""
        return (self.per_group * groups[:, None] + np.arange(self.per_group)).ravel()

    def uneven(self, group: int) -> Uneven:
        timeline, rows = self.timeline, self.timeline.rows(group)
        assert timeline.times is not None
        instants = timeline.times.rows(rows).instants
        stride, steps = timeline.calendars[timeline.which[group]].stride, timeline.steps[rows]
        places = (instants - instants[0]).astype(float) / stride
        return Uneven(places - np.median(places - steps), steps)

    def by_row(self, series: int) -> np.ndarray:
        """(rows, sensors) of one series."""
        group, first = divmod(series, self.per_group)
        rows = self.series.rows[self.timeline.rows(group)]
        columns = self._columns[first : first + self.sensors]
        return np.stack([values[rows] for values in columns], 1)

    def by_step(self, series: np.ndarray) -> np.ndarray:
        """(series, steps, sensors), padded at the end."""
        y = np.full(
            (len(series), self.lengths[series // self.per_group].max(), self.sensors), np.nan
        )
        for room, number in zip(y, series.tolist(), strict=True):
            group = number // self.per_group
            used = self.uneven(group).nearest if self.series.uneven[group] else slice(None)
            room[self.timeline.steps[self.timeline.rows(group)][used]] = self.by_row(number)[used]
        return y

    def cycles(self, group: int) -> Cycles:
        timeline, rows = self.timeline, self.timeline.rows(group)
        if timeline.times is None or timeline.which[group] < 0:
            return Cycles()
        calendar = timeline.calendars[timeline.which[group]]
        shift = local_shift(calendar, timeline.times.rows(rows), timeline.steps[rows])
        return Cycles(calendar.periods(), None if shift is None else shift[None])

    def say(self, message: str) -> None:
        if not self.options.quiet:
            print(message, file=sys.stderr)

    def _steps_in_words(self) -> list[str]:
        """Each distinct step once."""
        timeline, words = self.timeline, []
        kinds = zip(timeline.which.tolist(), self.series.uneven.tolist(), strict=True)
        for which, uneven in dict.fromkeys(kinds):
            if which >= 0:
                step = str(timeline.calendars[which])
                words.append(f"uneven, typically {step}" if uneven else step)
        return list(dict.fromkeys(words))

    def _time_in_words(self) -> str:
        table = self.table
        if table.time is None:
            return "no time, so the rows are even steps"
        if table.across:
            words = f"time: across the top, {table.across[0]} to {table.across[-1]}"
        else:
            words = f"time: {' + '.join(table.time.spellers) or 'the column without a name'}"
        if self.series.newest_first.any():
            words += ", newest first"
        steps = self._steps_in_words()
        if len(steps) > 3:
            steps = [*steps[:2], "others"]
        if steps:
            words += f"; step: {' or '.join(steps)}"
        return words

    def say_what_was_read(self) -> None:
        table, parts = self.table, [self._time_in_words()]
        if table.by or table.across:
            parts.append(f"series: {self.groups:,} by {', '.join(table.by) or 'row'}")
        if not table.across:
            names = [
                f"{name} (in {table.units[name]})" if table.units[name] else name
                for name in table.values
            ]
            parts.append(f"values: {first_few(names, 12)}")
        self.say("; ".join(parts))
        used = {*table.values, *table.by, *table.across}
        if table.time is not None:
            used.update(table.time.spellers)
        if left := [name for name in table.sheet.columns if name not in used]:
            self.say(f"left out: {', '.join(left)}")
