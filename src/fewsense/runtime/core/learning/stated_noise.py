"""Noise that a user states is taken at its word, so they must hear of it when it is far off, either way."""

from fewsense.runtime.core.checks.block import Block
from fewsense.runtime.event import Event

# The RMS innovation over the stated one, beyond which it is told, and the steps that it is measured over.
_TOO_WIDE, _TOO_NARROW, _STEPS = 0.5, 1.4, 200


class StatedNoise:
    def __init__(self) -> None:
        self._sizes: list[float] = []
        self._told = ""

    def add(self, block: Block) -> Event | None:
        """Held values are fused with room to spare, so only steps without them count."""
        self._sizes += [
            step.restlessness
            for step in block.steps
            if step.estimate.used and not (step.timing and step.timing.held.any())
        ]
        if len(self._sizes) < _STEPS:
            return None
        ratio, self._sizes = sorted(self._sizes)[_STEPS // 2], []
        way = "wide" if 0 < ratio < _TOO_WIDE else "narrow" if ratio > _TOO_NARROW else self._told
        if way == self._told:
            return None
        self._told = way
        message = (
            f"The model's noise is too {'large' if way == 'wide' else 'small'}: its intervals are about "
            f"{max(ratio, 1 / ratio):.2g} times too {way}. `fewsense fit LOG --model MODEL` learns Q and R."
        )
        return Event("noise", message)
