"""How long work reports on itself."""

from collections.abc import Callable

Progress = Callable[[str, float | None], None]
"""Told what is being done, and the fraction of it that is done if that is known."""


def silent(what: str, fraction: float | None) -> None:
    """The progress of a caller who wants none."""
