"""The flags that say how to read a model file, shared by `select` and `simulate`."""

from typing import Annotated

from fewsense.cli.console import panel_option

PANEL = "Reading the model"

Continuous = Annotated[bool, panel_option(PANEL, None, "A and B are continuous-time.", "--continuous")]
Dt = Annotated[float | None, panel_option(PANEL, "S", "Seconds between readings.")]
Candidates = Annotated[
    str, panel_option(PANEL, "WHICH", "outputs (the rows of C), or states for a sensor on each.")
]
ProcessNoise = Annotated[float | None, panel_option(PANEL, "VAR", "Q, as one variance.")]
MeasurementNoise = Annotated[float | None, panel_option(PANEL, "VAR", "R, as one variance.")]
