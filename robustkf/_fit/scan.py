"""Where the search for a nonlinear model begins.

Its likelihood has many peaks, and noises of the data's size can make the filter lose the track. So
the model's own numbers, and multiples of them, compete with that start.
"""

import numpy as np

from .._methods import Method, Mixture
from .likelihood import Likelihood
from .screening import rough_rule
from .start import Start

_DEVIATIONS = (0.01, 0.1, 0.3, 3, 10, 100)  # factors on one noise
_PARAMETERS = (0.5, 0.7, 0.85, 1.2, 1.5, 2)


def _moves(likelihood: Likelihood) -> list[list[np.ndarray]]:
    """For each thing that is scanned: the factors on the raw numbers."""
    parameters = likelihood.parameters
    places, ones = np.arange(parameters.size), np.ones((1, parameters.size))
    names = parameters.names
    moves = [
        [np.where(places == i, factor, 1) for factor in _PARAMETERS]
        for i in places[names == "parameters"]
    ]
    for which in (names == "transition_cov", names == "observation_cov", True):
        scaled = [np.where(which, parameters.rescaled(ones, f**2)[0], 1) for f in _DEVIATIONS]
        if (scaled[0] != 1).any():
            moves.append(scaled)
    return moves[::-1]


def scanned_start(likelihood: Likelihood, method: Method, start: Start, given: np.ndarray) -> Start:
    """The best of those, by a likelihood that outliers do not ruin if the method is robust."""
    rule = rough_rule(Mixture() if method._needs_escort else method, likelihood)

    def value(raw: np.ndarray) -> np.ndarray:
        plan = likelihood.plan_at(raw, slice(None)).with_rule(rule)
        found = likelihood.run(plan, slice(None), ("loglik",))["loglik"][:, 0, 0]
        return np.nan_to_num(likelihood.total(found), nan=-np.inf)

    best, highest = given.copy(), value(given)
    moves = _moves(likelihood)
    for factors in moves + moves:  # The best factor on one thing depends on the others.
        for trial in [best * factor for factor in factors]:
            higher = (found := value(trial)) > highest
            best[higher], highest[higher] = trial[higher], found[higher]
    own = (highest >= value(start.raw))[:, None]
    sized = own & likelihood.parameters.deviations & (best != 0)
    return Start(
        np.where(own & (best != 0), best, start.raw), np.where(sized, abs(best), start.unit)
    )
