"""Finds and repairs outliers and gaps with no model given. docs/cleaning.md has the method."""

from functools import partial
from typing import Any, TypedDict, Unpack, overload

import numpy as np

from .._engine import dask
from .._engine.fields import Field
from .._engine.threads import thread_count
from .._inputs.annotations import Flags, Floats, Labelled, Plain
from .._inputs.calendars import Season
from .._inputs.checks import fits_in_memory, real_number, several, whole_number
from .._inputs.data import Data, read_data
from .._inputs.labels import Labels, is_lazy, unlabel
from .._inputs.layout import Layout, cycles_of, layout_of, timed
from . import notes
from .notes import Traits
from .result import Cleaned, Findings, shaped
from .work import BatchCleaner, CleanOptions

_MARKS = ("outlier", "change", "filled")
_BAND = ("spread", "unit", "floor", "ceiling")
_FIELDS = {name: Field() for name in ("cleaned", "signal", "score")}
_FIELDS |= {name: Field(dtype=np.bool_) for name in _MARKS}
_FIELDS |= {"spread": Field(dtype=np.float32)} | {name: Field(by_step=False) for name in _BAND[1:]}


def _bounds(bounds: Any) -> tuple[float, float]:
    pair = (None, None) if bounds is None else several(bounds)
    if len(pair) != 2:
        raise ValueError(f"bounds must be (low, high), with None for no limit, but is {bounds!r}.")
    low, high = (
        open_end if value is None else real_number("each of bounds", value, -np.inf, np.inf, "[]")
        for value, open_end in zip(pair, (-np.inf, np.inf), strict=True)
    )
    if not low < high:
        raise ValueError(f"bounds is {bounds!r}, but the low one must come first and be lower.")
    return low, high


def checked_options(
    period: Any, threshold: Any, missing: Any, bounds: Any, max_gap: Any, threads: Any
) -> CleanOptions:
    periods = codes = None
    if period is not None:
        given = {real_number("period", p, 1, np.inf, "[)") for p in several(period)} - {1}
        periods = tuple(real_number("a period other than 1", p, 2, np.inf, "[)") for p in given)
        periods = tuple(sorted(periods))
    if missing is not None:
        known = (code for code in several(missing) if code == code)  # NaN is missing anyway.
        codes = tuple(real_number("missing", code, -np.inf, np.inf, "[]") for code in known)
    thread_count(threads)
    return CleanOptions(
        periods,
        real_number("threshold", threshold, 3, np.inf, "[)"),
        codes,
        _bounds(bounds),
        None if max_gap is None else whole_number("max_gap", max_gap, 0),
        threads=threads,
    )


def season_in(options: CleanOptions) -> Season:
    return lambda: np.nan if options.periods is None else max(options.periods, default=0)


def _worked(
    data: Data, layout: Layout, options: CleanOptions
) -> tuple[Traits, dict[str, np.ndarray]]:
    """The traits, and the fields at the caller's rows."""
    size = len(data.values) * (data.values.shape[1] if layout.steps is None else layout.size)
    size = 42 * size + 100 * min(size, 2**16 * thread_count(options.threads))  # bytes
    fits_in_memory("The result and the working memory", size, "Pass a Dask array, or fewer series.")
    stepped = layout.spread(data, finite=not np.isinf(options.missing or 0).any())
    work = BatchCleaner(stepped, options).run()
    return work.traits, {name: layout.gather(values) for name, values in work.fields.items()}


def _clean_block(
    options: CleanOptions, layout: Layout, y: np.ndarray, _before: Any
) -> dict[str, np.ndarray]:
    traits, fields = _worked(read_data(y, 1), layout, options)
    notes.warn(traits, options.periods)
    return traits | fields


def _result(found: dict[str, Any], labels: Labels, ndim: int, **more: Any) -> Cleaned:
    fields = {name: shaped(labels, found[name], ndim, name) for name in ("cleaned", "signal")}
    for name in ("score", *_MARKS):
        fields[name] = labels.wrap(found[name] if ndim == 3 else found[name][0], (), name)
    band = {name: found[name] for name in _BAND}
    return Cleaned(**fields, model=None, _labels=labels, _band=band, **more)


def cleaned_quietly(values: Any, labels: Labels, layout: Layout, options: CleanOptions) -> Cleaned:
    """For values in memory. The caller sees to the doubts."""
    data = read_data(values, 1)
    traits, fields = _worked(data, layout, options)
    findings = Findings(traits, options.periods, data.batch)
    ndim = 3 if data.batch else 1 if data.flat else 2
    return _result(traits | fields, labels, ndim, _observations=data.values, _findings=findings)


class _Keywords(TypedDict, total=False):
    """The keywords of `clean`, for its overloads."""

    threshold: float
    missing: Any
    bounds: Any
    max_gap: int | None
    threads: int | None
    progress: bool
    even_steps: bool


@overload
def clean(y: Labelled, period: Any = None, **options: Unpack[_Keywords]) -> Cleaned[Any, Any]: ...
@overload
def clean(y: Plain, period: Any = None, **options: Unpack[_Keywords]) -> Cleaned[Floats, Flags]: ...
def clean(
    y: Any,
    period: Any = None,
    *,
    threshold: float = 4.0,
    missing: Any = None,
    bounds: Any = None,
    max_gap: int | None = None,
    threads: int | None = None,
    progress: bool = False,
    even_steps: bool = False,
) -> Cleaned:
    """Flag and repair the outliers of a series, and fill its gaps, with no model given.

    It first works out what kind of series it has, such as its seasons and any codes for missing
    values, and says so in the result's ``notes``. A change that lasts five steps or more is kept as
    real. Every value that is neither flagged nor filled is returned exactly as it was.

    Parameters
    ----------
    y : array_like of shape (T,), (T, 1) or (B, T, 1)
        One series, or a batch of B series. NaN or a mask marks a gap. pandas, polars, xarray and
        Dask input gives results of the same kind.
    period : float or tuple of float, optional
        The number of steps in each season, such as 12, 52.18 or ``(24, 168)``. Pass 1 if there is
        no season. By default the seasons are found from the data and their dates.
    threshold : float, default 4.0
        Flag a value that lies this many standard deviations from what the other values imply. It
        must be at least 3.
    missing : float or tuple of float, optional
        Codes such as -999 that stand for a missing value. Pass ``()`` if there are none. By default
        they are found from the data.
    bounds : tuple of (low, high), optional
        The range of possible values, with None for an open end. Values outside it are outliers, and
        the repairs stay inside it.
    max_gap : int, optional
        Leave gaps of more steps than this as NaN, and also any gap at either end. By default all
        gaps are filled.
    threads : int, optional
        The most threads to use. The default is one for each core.
    progress : bool, default False
        Whether to show a progress bar on standard error during long work.
    even_steps : bool, default False
        Whether to take the rows as consecutive steps whatever their dates. By default, dates that
        a regular index skips count as missing values.

    Returns
    -------
    Cleaned
        The repaired series, what was flagged and filled, and the model that was found.

    Warns
    -----
    DataWarning
        Once for the call, if more than 5% of a series' values were replaced, if the repairs changed
        the total of a series of one sign by more than 10%, or if the series is too short for a
        given period. The series' first ``notes`` say which.

    See Also
    --------
    smooth : Find outliers under a model of your own.

    Examples
    --------
    >>> import numpy as np
    >>> import robustkf as rk
    >>> years, flow = rk.nile()
    >>> flow[59] *= 10  # a slipped decimal point
    >>> flow[80] = np.nan
    >>> result = rk.clean(flow)
    >>> years[result.outlier].tolist(), years[result.filled].tolist()
    ([1930], [1951])
    >>> bool(700 < result.cleaned[59] < 1000)
    True
    """
    options = checked_options(period, threshold, missing, bounds, max_gap, threads)
    values, labels = unlabel(y, 1)
    labels, timeline = timed(labels, None if even_steps else season_in(options))
    layout = layout_of(timeline, labels, to_end=True)
    options = options._replace(cycles=cycles_of(timeline, labels))
    if is_lazy(values):
        task = partial(_clean_block, options._replace(threads=threads or 1), layout)
        lazy = dask.as_batch(values, 1, {}, whole_series=True)
        found = dask.by_blocks(lambda _series, _steps: task, lazy, _FIELDS, (0, 1), _FIELDS)
        return _result(found, labels, values.ndim)
    result = cleaned_quietly(values, labels, layout, options._replace(progress=progress))
    assert result._findings is not None
    notes.warn(result._findings.traits, options.periods)
    return result
