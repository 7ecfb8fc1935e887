"""The linear model of a plant and its sensors: its checks, its files, and discretising it."""

from fewsense.lazy import exports

__all__, __getattr__, __dir__ = exports(
    __name__,
    {
        "model": ["Model"],
        "scheduled": ["Scheduled"],
        "linearisation": ["linearise"],
        "files": ["load_model", "save_model"],
        "sensor_facts": ["SensorFacts"],
    },
)
