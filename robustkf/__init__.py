"""Fast outlier-robust Kalman filtering, smoothing, estimation and exponential smoothing."""

from . import _released, exponential
from ._calibration import Calibration, calibrate
from ._clean import Cleaned, clean
from ._compare import Comparison, Score, compare
from ._corrections import plot_corrections
from ._engine.run import NumericalError
from ._filter import filter, loglik, smooth
from ._fit import Fit, fit
from ._forecast import forecast
from ._inputs.checks import DataWarning
from ._methods import (
    ACM,
    RIC,
    RLS,
    AdaptiveNoise,
    Gate,
    GeneralizedError,
    Huber,
    InflatedNormal,
    Kalman,
    Mixture,
    StudentT,
    WeightedLikelihood,
)
from ._model.builders import arma, kinematic, structural
from ._model.model import Model
from ._model.nonlinear.model import NonlinearModel
from ._nile import nile
from ._results import Estimate, Forecast
from ._sensitivity import Sensitivity, sensitivity
from ._simulate import Contamination, Simulation, simulate
from ._stream.stream import Stream
from ._version import __version__ as __version__

__all__ = [
    "ACM",
    "AdaptiveNoise",
    "Calibration",
    "Cleaned",
    "Comparison",
    "Contamination",
    "DataWarning",
    "Estimate",
    "Fit",
    "Forecast",
    "Gate",
    "GeneralizedError",
    "Huber",
    "InflatedNormal",
    "Kalman",
    "Mixture",
    "Model",
    "NonlinearModel",
    "NumericalError",
    "RIC",
    "RLS",
    "Score",
    "Sensitivity",
    "Simulation",
    "Stream",
    "StudentT",
    "WeightedLikelihood",
    "arma",
    "calibrate",
    "clean",
    "compare",
    "exponential",
    "filter",
    "fit",
    "forecast",
    "kinematic",
    "loglik",
    "nile",
    "plot_corrections",
    "sensitivity",
    "simulate",
    "smooth",
    "structural",
]

_released.keep_pickles_working(globals(), vars(exponential))
