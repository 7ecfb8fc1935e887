"""How sensors report, and what their readings say about a step. `fit`, `replay` and `run` all ask here.

source        a sensor's table in the configuration
payloads      bytes to readings, a file per format
habits        which device, of what quality, and how it reports: one rule for each
amendments    rows of a recorded log that amend earlier ones
within_step   several readings of a step, off its time, as one
cadence       how often a sensor reports, and how long a silence may last
on_change     what the silence of a device that reports on change says
recorded      the same rules over a whole log
"""

from fewsense.lazy import exports

__all__, __getattr__, __dir__ = exports(
    __name__,
    {
        "source": ["Source"],
        "reasons": ["Reason"],
        "recorded": ["Reports"],
    },
)
