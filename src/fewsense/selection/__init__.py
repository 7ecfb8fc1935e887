"""Choosing sensors. `choose.select` goes through these in order:

what is asked    request and workload; constraints/
the choice       methods/, a file each, built on searches/
the plan         plans/
later            spares, for the runtime

analysis/ holds the Gramians and predicted errors that all of them use.
"""

from fewsense.lazy import exports

__all__, __getattr__, __dir__ = exports(
    __name__,
    {
        "choose": ["plan_for", "select"],
        "actuators": ["select_actuators"],
        "plans.plan": ["Plan", "load_plan"],
        "constraints.rules": ["Rules"],
        "plans.least_squares": ["least_squares_error"],
    },
)
