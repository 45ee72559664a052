"""Public series that statsmodels ships, and outliers to put in them."""

import numpy as np
from statsmodels import datasets


def real_series() -> dict[str, tuple[np.ndarray, int | None]]:
    """Each with its period. statsmodels' documentation credits the sources."""
    economy = datasets.macrodata.load_pandas().data
    return {
        "weekly CO2": (datasets.co2.load_pandas().data["co2"].to_numpy(), 52),
        "El Niño": (datasets.elnino.load_pandas().data.iloc[:, 1:].to_numpy().ravel(), 12),
        "sunspots": (datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy(), None),
        "Nile": (datasets.nile.load_pandas().data["volume"].to_numpy(), None),
        "US GDP": (economy["realgdp"].to_numpy(), None),
        "US unemployment": (economy["unemp"].to_numpy(), None),
        "US inflation": (economy["infl"].to_numpy(), None),
    }


def with_outliers(y: np.ndarray, copies: int) -> tuple[np.ndarray, np.ndarray]:
    """3% of each copy moved either way by 8 to 16 standard deviations of a step's change."""
    rng = np.random.default_rng(0)
    bad = (rng.random((copies, len(y))) < 0.03) & ~np.isnan(y)
    size = rng.choice([-8, 8], bad.shape) * rng.uniform(1, 2, bad.shape) * np.nanstd(np.diff(y))
    return y + bad * size, bad
