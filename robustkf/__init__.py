"""Fast outlier-robust Kalman filtering, smoothing, estimation and exponential smoothing."""

from . import exponential as exponential
from ._builders import arma, kinematic, structural
from ._calibrate import Calibration, calibrate
from ._engine import NumericalError
from ._filter import filter, loglik, smooth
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
from ._results import Estimate, Forecast
from ._simulate import Contamination, Simulation, simulate

__version__ = "0.1.0"
