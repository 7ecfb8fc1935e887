"""Messages that arrive on a topic that nobody asked for, and the likely reason."""

import difflib
from collections.abc import Collection

from fewsense.readings.topic_names import unshared


def why_renamed(asked: str, arrived: str) -> str:
    """A sentence, if brokers are known to deliver the one as the other."""
    if unshared(asked) == arrived:
        return f"The broker strips $share/… from {asked!r}."
    return (
        f"RabbitMQ rewrites the dots in {asked!r}."
        if asked.replace(".", "/") == arrived.replace(".", "/")
        else ""
    )


def explain_stray(topic: str, asked: Collection[str]) -> str:
    said = f"Messages arrive on {topic[:200]!r}, which was not asked for, and are not used."
    why = next(filter(None, (why_renamed(wanted, topic) for wanted in asked)), "")
    if not why and (near := difflib.get_close_matches(topic[:200], list(asked)[:2000], n=1)):
        why = f"The broker may be rewriting {near[0]!r}."
    return f"{said} {why} Give the topic as it arrives." if why else said
