"""The tuning numbers of `clean`, each with what it trades. Sizes are in standard deviations."""

NUMBERS = {
    "patience": 5,  # A change that lasts this many steps is real.
    # The series' nature.
    "far": 3,  # Ranges of the data beyond which any value that comes in runs is a code.
    "recurring": 0.1,  # A value that is this share of the series is never an outlier.
    "resting": 0.3,  # At this share, it is where the series rests.
    "departures": 2.5,  # An intermittent value may be this many times the usual large ones.
    "bending": 8,  # The log likelihood that a log-like scale must gain, besides 0.01 a value.
    # The first look.
    "glaring": 4,  # Values this far from a running median are kept out of the first fit.
    "jump": 4,  # At a jump this large the level starts afresh, or it would swell the variances.
    "capped": 0.01,  # The share of the largest steps that count only as the next largest.
    # What excuses a value.
    "switch": 0.005,  # The chance that a stretch ends at a step: lower asks more of a rough one.
    "wild": 0.02,  # The share of outliers of each size that is expected at first.
    "calm": 0.5,  # A calm stretch is judged by no less than this share of the usual deviation.
    "recurs": 0.5,  # The share of a recurring peak that counts as its deviation.
    "peak": 0.3,  # Seen once before, a sharp peak may vary by this share of its height.
    "steeper": 3,  # A ramp's next step can be this many times the last.
    "ramp": 2,  # The step before must stand this far out of the noise.
    "tail": 0.75,  # The share of that, in variance for each step spanned, that a tail must exceed.
    "leap": 1.5,  # Beside a gap, a leap may be this many times those that the series really makes.
    "precise": 0.02,  # No deviation is less than this share of a usual step, even without noise.
    # Seasons.
    "evident": 2.5,  # The log likelihood ratio in the spectrum that proposes a period...
    "useful": 4,  # ...and that in predicting from other cycles, which confirms it.
    "useful_each": 0.003,  # That must also come to this much a value...
    "odd_each": 0.1,  # ...or this much for a further season of an unusual length.
    "clip": 3,  # Mean absolute residuals beyond which a value counts less in other cycles.
    # The small model.
    "part": 2,  # The log likelihood that a slope or a reverting part must gain.
    "enough": 0.4,  # The search ends when a step gains less.
    "settled": 0.003,  # The verdicts stand if a fit reverses only this share, and none clearly.
    "lean": 0.25,  # A filling leans this far toward the straight line anyway: models can be wrong.
    "bulge": 1,  # In a gap, the signal may leave its ends by this many usual changes.
    "straight": 0.8,  # Lines that err by less than this beside a gap draw the filling to them.
}
