"""What `clean` returns."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Generic, NamedTuple

import numpy as np

from .. import _plots
from .._inputs.annotations import NOT_KEPT, FlagsT, FloatsT, MaybeNone
from .._inputs.labels import Labels
from .._inputs.lazy import cached_property
from .._intervals import band
from .._model.model import Model
from .._results import Described
from .model import as_model
from .notes import Traits, notes_on, periods_of


class Findings(NamedTuple):
    """What the model, the periods and the notes are made from, when they are first asked for."""

    traits: Traits
    given: tuple[float, ...] | None  # the caller's periods
    batch: bool


def shaped(labels: Labels, values: Any, ndim: int, name: str) -> Any:
    """(B, T) values like data of so many axes."""
    values = values if ndim == 3 else values[0]
    return labels.wrap(values if ndim == 1 else values[..., None], ("sensor",), name)


@dataclass(frozen=True, eq=False, repr=False)
class Cleaned(Described, Generic[FloatsT, FlagsT]):
    """A repaired series and what was found in it, as `clean` returns them.

    The shapes below are for one series of T steps. A batch adds a leading axis of length B. With
    pandas, polars, xarray or Dask input, the arrays are of that kind.

    Attributes
    ----------
    cleaned : ndarray, shaped like y
        The data, with ``signal`` in place of the outliers and in the gaps.
    signal : ndarray, shaped like y
        The smoothed level and seasons. It is NaN for a series that has no values.
    outlier : ndarray of bool, of shape (T,)
        The values that were flagged and replaced.
    filled : ndarray of bool, of shape (T,)
        The gaps, and the codes for missing values, that were filled.
    change : ndarray of bool, of shape (T,)
        Where the level jumped.
    score : ndarray of shape (T,)
        Each value's distance from what the other values imply, in standard deviations. It exceeds
        ``threshold`` exactly where ``outlier`` is true. It is NaN in gaps, and infinite outside
        ``bounds``.
    model : Model or None
        A linear model of the series in the data's own units, which `filter`, `smooth` and
        `forecast` take. For a batch it has parameters for each series. It is None for Dask input.

    Examples
    --------
    >>> import numpy as np
    >>> import robustkf as rk
    >>> hours = np.arange(24 * 14)
    >>> noise = np.random.default_rng(0).normal(0, 1, len(hours))
    >>> load = 50 + 20 * np.sin(2 * np.pi * hours / 24) + noise
    >>> load[100] = 90
    >>> result = rk.clean(load)
    >>> result.periods
    (24,)
    >>> np.flatnonzero(result.outlier).tolist()
    [100]
    >>> rk.forecast(result.model, result.cleaned, steps=24).mean.shape
    (24, 1)
    """

    cleaned: FloatsT
    signal: FloatsT
    outlier: FlagsT
    model: Model | MaybeNone
    _labels: Labels = field(default=Labels(), repr=False)
    _observations: Any = field(default=None, repr=False)
    _: KW_ONLY
    score: FloatsT = NOT_KEPT
    change: FlagsT = NOT_KEPT
    filled: FlagsT = NOT_KEPT
    # The signal's deviation is "spread" times "unit", and it lies from "floor" to "ceiling".
    _band: dict[str, Any] | None = field(default=None, repr=False)
    _findings: Findings | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.model is None and self._findings is not None:
            del self.__dict__["model"]  # A batch's models can be larger than its data.

    def __getattr__(self, name: str) -> Any:
        if name != "model" or self._findings is None:
            raise AttributeError(f"'Cleaned' object has no attribute {name!r}")
        model = as_model(self._findings.traits, self._findings.batch)
        self.__dict__[name] = model._trusting(series_names=self._labels.series_names())
        return self.__dict__[name]

    def __getstate__(self) -> dict[str, Any]:
        made = {name: getattr(self, name) for name in ("model", "periods", "notes")}
        return self.__dict__ | made | {"_findings": None}

    def _for_each(self, name: str, make: Callable[[Findings, int], Any]) -> Any:
        if (found := self._findings) is None or not found.batch:
            return None if found is None else make(found, 0)
        count = len(found.traits["count"])
        items = np.fromiter((make(found, i) for i in range(count)), object, count)
        labelled = self._labels.wrap(items, None, name)
        return items.tolist() if labelled is items else labelled

    @cached_property
    def periods(self) -> Any:
        """A tuple of the lengths of the seasons that were used, in steps.

        A batch has one such tuple for each series. It is None for Dask input.
        """
        return self._for_each("periods", lambda found, i: periods_of(found.traits, i))

    @cached_property
    def notes(self) -> Any:
        """A list of sentences on what was found, with any doubts first.

        A batch has one such list for each series. It is None for Dask input.
        """
        return self._for_each("notes", lambda found, i: notes_on(found.traits, i, found.given))

    def _bare(self, values: Any) -> Any:
        """A field that is shaped like y, as (B, T)."""
        values = self._labels.unwrap(values, ("sensor",))
        values = values[..., 0] if values.ndim > 1 else values
        return values if values.ndim == 2 else values[None]

    def _bounds(self, level: float, rows: slice) -> tuple[Any, Any]:
        if self._band is None:
            raise ValueError("This result holds no interval. Call clean again.")
        spread, unit, floor, ceiling = (
            self._band[name][rows] for name in ("spread", "unit", "floor", "ceiling")
        )
        signal = self._bare(self.signal)[rows]
        with np.errstate(over="ignore"):
            half = band(0, 1, level)[1] * spread * unit[:, None]
            low, high = signal - half, signal + half
        return np.maximum(low, floor[:, None]), np.minimum(high, ceiling[:, None])

    def interval(self, level: float = 0.95) -> tuple[FloatsT, FloatsT]:
        """Compute an interval for the signal, which leaves the noise of single values out.

        Parameters
        ----------
        level : float, default 0.95
            The probability that the interval covers, between 0 and 1.

        Returns
        -------
        low, high : ndarray, shaped like y
            The ends of the interval.
        """
        ndim = self._labels.unwrap(self.signal, ("sensor",)).ndim
        low, high = self._bounds(level, slice(None))
        return shaped(self._labels, low, ndim, "low"), shaped(self._labels, high, ndim, "high")

    def plot(self, series: int = 0, ax: Any = None, *, level: float = 0.95) -> Any:
        """Draw the data, the signal with its band, the outliers, the filled gaps and the jumps.

        Parameters
        ----------
        series : int, default 0
            The position of the series to draw, in a batch.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        level : float, default 0.95
            The probability that the band covers, between 0 and 1.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return _plots.cleaned(self, series, level, ax)
