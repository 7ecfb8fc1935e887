"""Who sends on each topic. Its first messages are kept as a trial, and judged each time their number doubles.

A trial ends once its verdict is sure, or it has lasted a day or filled its room. A label that never changed
in it is watched from then on, and a change in it, or a new key,
opens another trial.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fewsense.readings.field_paths import ABSENT, FieldPath, look_up
from fewsense.readings.payloads.document_search import Labelling
from fewsense.readings.payloads.label_search import find_labelling, possible_ids

_FIRST_VERDICT, _ENOUGH_MESSAGES, _MOST_MESSAGES = 16, 64, 32_768
# Long enough for devices that report once a day to be heard twice.
_LONGEST_TRIAL_SECONDS = 50 * 3600.0
_MOST_BYTES, _BYTES_PER_MESSAGE = 16_000_000, 200
_MOST_TOPICS, _MOST_WATCHED, _MOST_KEYS = 50_000, 12, 200
_UNSEEN = Labelling()

Steady = dict[FieldPath, Any]


class Heard(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    now: float


class Revision(NamedTuple):
    """A topic's labelling has changed, so these messages must be read again."""

    topic: str
    messages: list[Heard]
    before: Steady
    """What its labels were until the first of those messages; empty if that was its first of all."""


@dataclass
class _Trial:
    before: Steady
    steady: Steady
    first: Steady
    keys: frozenset[Any] = frozenset()
    """All that its messages have had at their top."""
    messages: list[Heard] = field(default_factory=list)
    size: int = 0
    judged: int = 0
    varied: bool = False
    """Some label has changed, or there are arrays, so there is something to judge."""


class Senders:
    def __init__(self, decode: Callable[[bytes], Any]) -> None:
        """`decode` turns a payload into its document."""
        self.labellings: dict[str, Labelling] = {}
        self._decode = decode
        self._settled: dict[str, Labelling] = {}
        self._trials: dict[str, _Trial] = {}
        self._watched: dict[str, tuple[Steady, frozenset[Any]]] = {}
        self._bytes = 0

    def labelling(self, topic: str) -> Labelling:
        return self.labellings.get(topic, _UNSEEN)

    def is_on_trial(self, topic: str) -> bool:
        return topic in self._trials

    def hear(self, message: Heard, document: Any) -> list[Revision]:
        """A revision includes this message."""
        topic = message.topic
        if (trial := self._trials.get(topic) or self._open(topic, document)) is None:
            return []
        if changed := _changed(trial.steady, document):
            trial.steady = {path: value for path, value in trial.steady.items() if path not in changed}
        trial.varied = trial.varied or _has_items(document) or dict(possible_ids(document)) != trial.first
        trial.messages.append(message)
        trial.keys = _with_keys_of(document, trial.keys)
        trial.size += (size := _BYTES_PER_MESSAGE + len(message.payload))
        self._bytes += size
        count, revisions = len(trial.messages), []
        over = count >= _MOST_MESSAGES or message.now - trial.messages[0].now > _LONGEST_TRIAL_SECONDS
        if over or count >= max(_FIRST_VERDICT, 2 * trial.judged):
            revisions += self._judge(topic, last=over)
        if self._bytes > _MOST_BYTES:
            # Those with most to judge are the last to be cut short.
            for other in sorted(self._trials, key=lambda t: (self._trials[t].varied, -self._trials[t].size)):
                if self._bytes > 0.75 * _MOST_BYTES:
                    revisions += self._judge(other, last=True)
        return revisions

    def finish(self) -> list[Revision]:
        return [revision for topic in list(self._trials) for revision in self._judge(topic, last=True)]

    def shift(self, step: float) -> None:
        """The listener's clock has stepped by so many seconds."""
        for trial in self._trials.values():
            trial.messages = [message._replace(now=message.now + step) for message in trial.messages]

    def _open(self, topic: str, document: Any) -> _Trial | None:
        if topic in self._watched:
            before, keys = self._watched[topic]
            if not _changed(before, document) and _with_keys_of(document, keys) is keys:
                return None
            trial = _Trial(before, before, before, keys)
        else:
            if (
                type(document) not in (dict, list, str)
                or len(self._watched) + len(self._trials) >= _MOST_TOPICS
            ):
                return None
            if not ((steady := dict(possible_ids(document))) or _has_items(document)):
                self._watched[topic] = {}, _with_keys_of(document, frozenset())
                return None
            trial = _Trial({}, steady, steady)
        self._trials[topic] = trial
        return trial

    def _judge(self, topic: str, *, last: bool) -> list[Revision]:
        trial, known = self._trials[topic], self.labelling(topic)
        trial.judged, labelling, unsure = len(trial.messages), known, False
        if trial.varied:
            sample = [(self._decode(each.payload), each.now) for each in trial.messages]
            labelling, unsure = find_labelling(sample, self._settled.get(topic, _UNSEEN))
        if last or (trial.judged >= _ENOUGH_MESSAGES and not unsure):
            self._bytes -= self._trials.pop(topic).size
            self._watched[topic] = dict(list(trial.steady.items())[:_MOST_WATCHED]), trial.keys
            self.settle(topic, labelling)
        elif labelling != known:
            self.labellings[topic] = labelling
        return [Revision(topic, list(trial.messages), trial.before)] if labelling != known else []

    def settle(self, topic: str, labelling: Labelling) -> None:
        """Later trials may add to this, but take nothing back."""
        if labelling != _UNSEEN or topic in self.labellings:
            self.labellings[topic] = self._settled[topic] = labelling


def _changed(steady: Steady, document: Any) -> list[FieldPath]:
    return [path for path, value in steady.items() if look_up(document, path) not in (value, ABSENT)]


def _with_keys_of(document: Any, keys: frozenset[Any]) -> frozenset[Any]:
    """The very same set if the document adds nothing."""
    known = type(document) is not dict or len(keys) > _MOST_KEYS or keys.issuperset(document)
    return keys if known else keys.union(document)


def _has_items(node: Any, depth: int = 0) -> bool:
    """Whether it holds an array of objects."""
    if type(node) is list:
        return any(type(item) is dict for item in node[:1])
    return type(node) is dict and depth < 3 and any(_has_items(child, depth + 1) for child in node.values())
