"""Fast outlier-robust Kalman filtering, smoothing, estimation and exponential smoothing."""

__version__ = "0.1.0"
