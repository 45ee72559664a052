"""Every tuning number of Mixture. benchmarks/tuning.py shows what each one does."""

from typing import NamedTuple


class Number(NamedTuple):
    value: float
    reason: str


TABLE = {
    # Sound or wild.
    "width": Number(2.5, "Outliers are Cauchy, this many deviations wide: just past the sound."),
    "first_rate": Number(0.03, "The share of outliers expected before any has been seen."),
    "least_rate": Number(0.002, "However clean a series has been, its next value can be wild."),
    "most_rate": Number(0.07, "The wide law claims sound values too; past this it costs more."),
    "rate_speed": Number(0.01, "The share follows about the last 100 values."),
    "rate_margin": Number(0.1, "A sensor this much wilder than another goes after it."),
    "gross": Number(25, "No sound value has this z^2."),
    "one_side": Number(1.5, "Outliers on one side are this much wider, or they claim the sound."),
    # The noise's size.
    "fast_speed": Number(0.2, "A rough stretch is recognised within a few values."),
    "slow_speed": Number(0.005, "A calm one must last long before small moves are outliers."),
    "first_speed": Number(0.02, "At the start, and after a swell, the past counts as 50 values."),
    "fast_slack": Number(1.8, "Chance seldom raises the fast mean by more than this factor..."),
    "slow_slack": Number(1.45, "...or the slow one by this, so a right model keeps its own."),
    "fade_slack": Number(4, "Intervals narrow at once only if it has fallen by more than this."),
    "feed_cap": Number(7, "No value counts for more than this z^2."),
    "growth": Number(5, "A second surprise unlike the first raises the size by this factor."),
    "common": Number(0.07, "For each such share of outliers, that takes one more surprise."),
    "least_scale": Number(0.01, "A frozen sensor cannot shrink the variances further."),
    # Outlier or jump.
    "run": Number(0.8, "The chance that a value like the last outlier is one too."),
    "prior_events": Number(1.1, "Excursions taken to have ended at once: one jump is no habit."),
    "fit_weight": Number(2, "A fit has seen the whole series, so its record needs less caution."),
    "memory": Number(30, "The record covers about this many excursions."),
    "full_size": Number(10, "Smaller surprises, in deviations, may be chance and count less."),
    "reach": Number(1.5, "A jump beyond this multiple of those seen waits for its third value."),
    "shrink": Number(0.5, "A spike within that reach cuts its square by this factor."),
    "merge": Number(1, "Beliefs whose predictions are within this z^2 have become one."),
    "near": Number(0.25, "A value that misses a jump by less than this share of it confirms it."),
    "dissent": Number(5, "Rejected sensors that a sound one outweighs when they claim a jump."),
    "unseen": Number(0.1, "A sensor shows a jump of its own if others miss this share of it."),
    "alike": Number(0.5, "An error is like an earlier one if within this share of it."),
    # The start.
    "quarrel": Number(4, "Deviations that are no chance: such a value contradicts untested ones."),
    "influence": Number(0.4, "A value with this weight in a prediction is tested by it."),
    "most_quarrels": Number(4, "After so many in a row, the model is at fault, not the values."),
    "vague": Number(1e4, "A prior this many times the noise is as good as none."),
    "escort_steps": Number(20, "Confirmed values for which other methods are watched."),
    "stray": Number(2, "Deviations from the escort at which such a method has gone astray."),
    # Nonlinear models.
    "trouble": Number(
        0.2, "With this share of values rejected, the filter may be in a wrong place."
    ),
    "trouble_speed": Number(0.05, "That share is of about the last 20 steps."),
    "shadow_steps": Number(60, "A plain filter that has not done better by then starts again."),
    # Hindsight.
    "least_trust": Number(0.01, "A value less likely than this to be sound is left out whole."),
    "rounds": Number(24, "The most times that the verdicts are revised."),
    "chance": Number(1e-5, "A run of outliers less likely than this in the series was real."),
}


def numbers() -> dict[str, float]:
    return {name: number.value for name, number in TABLE.items()}
