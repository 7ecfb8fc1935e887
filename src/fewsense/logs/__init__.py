"""The one reader of recorded logs, for `fit`, `replay` and `simulate --log`.

    formats/       paths, folders and archives to tables
    cells/         a table, its numbers, and a series of readings
    timing/        the time columns, their stamps, and the grid of steps
    meaning/       which series are sensors, in what unit and of what quality
    row_steps      the steps, filled by the rule of `readings`
    unwrapping     angles laid on a line, for a model
    reader, log    `read_log`, and the Log that it returns

Whatever is assumed or set aside on the way is said in a Notice; what cannot be told apart is an InputError.
"""

from fewsense.lazy import exports

__all__, __getattr__, __dir__ = exports(
    __name__,
    {
        "log": ["Log"],
        "reader": ["read_log"],
    },
)
