"""A model from a log.

    learn       `fit` itself, which puts the rest together
    screening   which columns and readings to learn from
    facts       how each sensor reports, and which of its readings are plausible
    gaps        the expected value of each missing reading, and how unsure it is
    regression  the part of the readings that known signals explain
    response    such signals, and their states, for the control inputs
    cycle       the same for the time of day and of the week
    patterns    the leading eigenvectors of a covariance
    moments     the log's main patterns, and their covariances at a few lags
    dynamics    a stable state-space model from those, by a Recipe
    validation  how well a model estimates unheard sensors on rows that it has not seen
    search      the cycle and the Recipe that do so best
    intervals   its held-out error, and how wide its intervals must be
    overview    what was understood of each sensor, for the user to check

Each sensor is measured in its own standard deviations throughout, so that none drowns another. The prior
starts from the state where the log ends, with the log's whole spread as its covariance.
"""

from fewsense.lazy import exports

__all__, __getattr__, __dir__ = exports(
    __name__,
    {
        "learn": ["Fit", "fit", "fit_in_detail"],
    },
)
