"""The settings of a run, their file, and the topics that follow from them."""

from fewsense.lazy import exports

__all__, __getattr__, __dir__ = exports(
    __name__, {"config_file": ["load_deployment", "load_settings", "read_toml"]}
)
