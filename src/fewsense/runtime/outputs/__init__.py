"""What a runtime publishes."""

from fewsense.lazy import exports

__all__, __getattr__, __dir__ = exports(__name__, {"outputs": ["Outputs"]})
