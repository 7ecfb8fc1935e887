"""The factors on the deviations that a model states, as `learning.calibrator` has set them."""

from dataclasses import dataclass

from fewsense.arrays import Floats, Indices

# The power of the site's restlessness by which a rough spell widens intervals. Errors grow faster still.
_WIDENING = 1.25
# However still the chosen sensors are, the others may move.
_CALMEST = 0.1


@dataclass(frozen=True, slots=True)
class Widths:
    own: Floats | None = None
    """For each sensor's virtual value. None where the model's noise is taken at its word."""
    fused: Floats | None = None
    """The same for its innovation and residual, in a filter that hears it at every step."""
    persistence: float = 0.0
    """The share of a residual's variance that is slow, and does not average out."""
    floors: Floats | None = None
    """The least that each sensor is estimated to read."""

    usual: float = 1.0
    """The restlessness at which the model's own deviations are right."""
    narrowing: float = 0.0
    """The power by which a calm spell narrows intervals."""

    def of(self, sensors: Indices, restlessness: float) -> Floats | float:
        if self.own is None:
            return 1.0
        unrest = max(restlessness / self.usual, _CALMEST)
        widths: Floats = self.own[sensors] * unrest ** (_WIDENING if unrest > 1 else self.narrowing)
        return widths


AS_STATED = Widths()
