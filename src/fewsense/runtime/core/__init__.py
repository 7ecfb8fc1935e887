"""Readings and the time go in; steps, alarms and a verdict on trust come out.

    Reading ─intake─▶ Observation ─filter─▶ Step ─checks─▶ Finding ─verdict─▶ Standing, alarms, trust
                                     ▲        └──learning──▶ the next steps' model, and the width of intervals
                                     └── who is fused, and with which model

`engine` joins intake and filter, `judge` joins checks and verdict, and `core` wires those two to learning.
`shadow` is a second engine, which hears every sensor. Nothing here uses a socket, a thread or a clock.
"""

from fewsense.lazy import exports

__all__, __getattr__, __dir__ = exports(
    __name__,
    {
        "core": ["Core"],
        "engine": ["Engine"],
        "step": ["Step"],
    },
)
