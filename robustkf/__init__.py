"""Fast outlier-robust Kalman filtering, smoothing, estimation and exponential smoothing."""

from . import exponential as exponential

__version__ = "0.1.0"
