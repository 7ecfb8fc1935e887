"""The live service: its settings, checkpoints and life on the broker, around `core` and `mqtt`.

`core` decides everything and does no I/O. `mqtt` is the connection. The files here join the two.
"""

from fewsense.lazy import exports

__all__, __getattr__, __dir__ = exports(
    __name__,
    {
        "embedding": ["Runtime", "ShadowRuntime"],
        "watching.observers": ["Observer"],
        "config.settings": ["Settings"],
        "config.config_file": ["load_deployment", "load_settings"],
        "event": ["Event"],
        "core.step": ["Step"],
    },
)
