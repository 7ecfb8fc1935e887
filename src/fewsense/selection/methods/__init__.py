"""The selection methods, behind one call.

A method is a file with a function `choose(task) -> Choice`, and a row in `METHODS`. The certificate and the
predicted errors are worked out from the choice alone.
"""

from dataclasses import dataclass
from importlib import import_module

from threadpoolctl import threadpool_limits

from fewsense.selection.searches.task import Choice, Task


@dataclass(frozen=True)
class Method:
    """`flags` are the keywords of `select` that only some methods take.

    A method `from_paper` is run as written there: on C as it is given, and under no site rules.
    """

    file: str
    flags: tuple[str, ...] = ()
    from_paper: bool = False


_SAMPLING = Method("sampling", ("epsilon", "samples", "smallest", "unweighted"), from_paper=True)
METHODS = {
    "certified": Method("certified", ("epsilon",)),
    "min-error": Method("min_error", ("max_error_ratio", "max_error", "rotating", "readings")),
    "spectral": _SAMPLING,
    "max-eig": _SAMPLING,
    "trace": _SAMPLING,
    "uniform": _SAMPLING,
    "sorted": Method("sorted_baseline", ("epsilon", "metric"), from_paper=True),
}


def choose(task: Task) -> Choice:
    """Files load on demand, since scipy.optimize is slow to import."""
    file = import_module(f"{__name__}.{METHODS[task.method].file}")
    with threadpool_limits(1, "blas"):  # scipy may just have brought a BLAS of its own
        choice: Choice = file.choose(task)
    return choice
