"""The kit for self-contained HTML reports: templates that escape, and figures that are inlined.

A page extends `templates/page.html`. Users' text stays text: templates escape it, and figures drawn inside
`figure()` never read it as mathtext.
"""

import base64
import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from fewsense.errors import blaming
from fewsense.selection.plans import pictures
from fewsense.selection.plans.plan import Plan
from fewsense.storage import StrPath, atomic_write
from fewsense.version import __version__

BLUE, ORANGE, GREEN, GREY = pictures.BLUE, pictures.ORANGE, pictures.GREEN, "#77808a"

_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.prop_cycle": f"cycler(color={[BLUE, ORANGE, GREEN, GREY]})",
    "grid.color": "#e6e9ec",
    "legend.frameon": False,
}


@contextmanager
def figure(width: float = 8.0, height: float = 3.2) -> Iterator[Figure]:
    """A figure in the reports' style, sized in inches. Call `inline` on it inside the block.

    Mathtext is off, so a logarithmic axis needs a plain formatter for its labels.
    """
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield Figure(figsize=(width, height), dpi=130, layout="constrained")


def inline(drawing: Figure) -> str:
    """The figure as a data URI for the `src` of an image."""
    png = io.BytesIO()
    drawing.savefig(png, format="png", metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def site_map(plan: Plan, errors: pictures.Errors) -> str:
    """Empty for a plan with no positions."""
    if plan.positions is None:
        return ""
    with figure(height=5) as drawing:
        pictures.draw_map(drawing.subplots(), plan.model, errors, plan.heard, plan.positions)
        return inline(drawing)


def number(value: float | None) -> str:
    """Three significant digits; in templates, `{{ value | number }}`."""
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "unbounded"
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e7 else f"{value:.3g}"


def render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fewsense.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    return environment.get_template(template).render(version=__version__, **values)


def write_page(path: StrPath, page: str) -> None:
    with blaming(path), atomic_write(path) as file:
        file.write(page.encode(errors="replace"))
