"""The connection to the broker. Only this package knows aiomqtt and paho."""

from fewsense.lazy import exports

__all__, __getattr__, __dir__ = exports(
    __name__,
    {
        "link": ["Link"],
    },
)
