"""Fast outlier-robust Kalman filtering, smoothing, estimation and exponential smoothing."""

from . import exponential
from ._builders import arma, kinematic, structural
from ._calibrate import Calibration, calibrate
from ._clean import Cleaned, clean
from ._compare import Comparison, Score, compare
from ._curves import plot_corrections
from ._engine import NumericalError
from ._filter import filter, loglik, smooth
from ._fit import Fit, fit
from ._forecast import forecast
from ._methods import (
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
from ._model import Model
from ._nile import nile
from ._results import Estimate, Forecast
from ._sensitivity import Sensitivity, sensitivity
from ._simulate import Contamination, Simulation, simulate
from ._stream import Stream

__version__ = "0.1.0"
__all__ = [
    "AdaptiveNoise",
    "Calibration",
    "Cleaned",
    "Comparison",
    "Contamination",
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
