"""Which labels tell sensors apart. A label is a field of a message or a column of a log.

Put in order of time, the rows of several sensors switch from label to label. A label tells sensors apart if
its values keep coming back, and it explains something: rows that share a time, jumps between levels, or gaps
that are uneven until each value is taken alone. A label that is named like an id is believed until the rows
show that it explains nothing.
"""

from collections.abc import Hashable, Mapping, Sequence
from enum import IntEnum
from itertools import combinations
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from fewsense.arrays import Floats, Indices

# Times that a value must come back after another, before its changes say anything.
_FEWEST_RETURNS = 6
# Rows that were all new, before a label is taken for the row's own number.
_FEWEST_UNREPEATED = 20
# How many times larger the changes between labels must be than those within one: with a beat, and without.
_APART, _FAR_APART = 1.5, 3.0
# Gaps keep a beat if this share of them lie within this fraction of the usual one.
_MOST, _NEAR = 0.7, 0.25
# A number that counts round through this many values is more likely an hour or a sequence than a device.
_LONG_CYCLE = 7
# Few readings are whole numbers this large that come back exactly.
_SERIAL_NUMBER = 100_000
_PATTERN_ROWS, _LONGEST_PATTERN = 400, 48
_MOST_COLUMNS, _MOST_PAIRED = 12, 5

Key = TypeVar("Key", bound=Hashable)


class Hint(IntEnum):
    """What a label's name suggests."""

    STATE = 0
    """A reading or a mode, whose levels may well go with another reading's."""
    NONE = 1
    ID = 2
    """Some id, which may be the message's own."""
    DEVICE = 3


class Label(NamedTuple):
    codes: Indices
    """For each row, a number from 0 up that stands for the label's value."""
    hint: Hint = Hint.NONE
    numbers: Floats | None = None
    """Its values, if they are numbers: it may then be a reading itself."""
    flag: bool = False
    """It is true or false, which more often tells of a reading's level than of a device."""


class Choice(NamedTuple, Generic[Key]):
    telling: list[Key]
    """The fewest labels that tell the sensors apart."""
    idle: list[Key]
    """Those that change, and tell nothing."""
    unsure: list[Key]
    """Those that more rows may yet show to tell, or not to."""


def paired(one: Indices, other: Indices) -> Indices:
    """A number from 0 up for each distinct pair."""
    return np.unique(one * (other.max() + 1) + other, return_inverse=True)[1]


def choose(labels: Mapping[Key, Label], seconds: Floats, columns: Mapping[Key, Floats]) -> Choice[Key]:
    """`columns` are the rows' readings, NaN where absent. Among equals, the earlier label is preferred."""
    telling: list[Key] = []
    verdicts: dict[Key, bool | None] = {}

    def owners_by(keys: Sequence[Key]) -> Indices:
        owners = np.zeros(len(seconds), dtype=np.intp)
        for key in keys:
            owners = paired(owners, labels[key].codes)
        return owners

    def tells(label: Label, own: Sequence[Key], owners: Indices) -> bool | None:
        """Also notes the verdict on a single label, unless it adds nothing to `owners`."""
        finer = paired(owners, label.codes)
        if finer.max() == owners.max():
            return False
        readings = [values for key, values in columns.items() if key not in (*own, *telling)]
        verdict = _judge(label, owners, finer, seconds, readings[:_MOST_COLUMNS])
        if len(own) > 1:
            return verdict
        verdicts[own[0]] = verdict
        if verdict is None and label.hint == Hint.ID:
            return not _all_new(finer)
        return label.hint == Hint.DEVICE if verdict is None else verdict

    ranked = sorted(
        labels, key=lambda key: (-min(labels[key].hint, Hint.ID), labels[key].numbers is not None)
    )
    for _ in range(2):  # one label may show only once another has been taken out
        owners, before = owners_by(telling), len(telling)
        for key in ranked:
            if key not in telling and tells(labels[key], [key], owners):
                telling.append(key)
                owners = owners_by(telling)
        if len(telling) == before:
            break
    hopeful = [key for key in ranked if verdicts.get(key) is False and labels[key].hint == Hint.NONE]
    hopeful = [key for key in hopeful if labels[key].codes.max() < len(seconds) / _FEWEST_RETURNS]
    for both in combinations(hopeful[:_MOST_PAIRED], 2):  # a site and a quantity, say
        joint = Label(
            owners_by(both), Hint.NONE, labels[both[1]].numbers, any(labels[key].flag for key in both)
        )
        if not set(both) & set(telling) and tells(joint, both, owners):
            telling += both
            verdicts |= dict.fromkeys(both, True)
            break
    for key in telling[::-1] if len(telling) > 1 else ():
        others = [other for other in telling if other != key]
        if not tells(labels[key], [key], owners_by(others)):
            telling.remove(key)
    believed = [key for key in verdicts if verdicts[key] and labels[key].hint >= Hint.ID]
    return Choice(
        list(telling),
        [
            key
            for key in verdicts
            if key not in (*telling, *believed) and _adds(labels[key], owners_by(telling))
        ],
        [key for key, verdict in verdicts.items() if verdict is None],
    )


def _adds(label: Label, owners: Indices) -> bool:
    return bool(paired(owners, label.codes).max() > owners.max())


def _all_new(finer: Indices) -> bool:
    return bool(len(finer) >= _FEWEST_UNREPEATED and finer.max() >= 0.95 * (len(finer) - 1))


class _Evidence(NamedTuple):
    """What one column of readings shows of a label."""

    contrast: float
    """The mean change from one label to the next, over that between a label's own readings."""
    moves: bool
    """The readings are not just a function of the label."""
    differs: bool
    """Rows with different labels mostly have different readings, so they are no copies."""
    coincide: bool
    always_there: bool
    """The usual label comes at most of the times."""
    take_turns: bool
    own_beat: bool
    """Each label comes round regularly."""
    joint_beat: bool
    """The rows come regularly whatever their labels, as one device's would."""
    patterned: bool
    """The labels come in a fixed order."""
    cycles: bool
    follows: bool
    """The readings rise or fall with the label's number, over many values of it."""


def _judge(
    label: Label, owners: Indices, finer: Indices, seconds: Floats, columns: Sequence[Floats]
) -> bool | None:
    """None if the rows are too few to say."""
    found = []
    for values in columns:
        rows = np.flatnonzero(np.isfinite(values + seconds))
        if len(rows) > _FEWEST_RETURNS and np.ptp(values[rows]):
            numbers = None if label.numbers is None else label.numbers[rows]
            found.append(_weigh(owners[rows], finer[rows], seconds[rows], values[rows], numbers))
    evidence = [each for each in found if each]
    if not evidence:
        return None
    if label.hint >= Hint.ID:
        return not all(_is_one_series(each, label.hint) for each in evidence)
    smoother_together = sum(each.contrast < 1 / _APART and not each.coincide for each in evidence)
    return sum(_is_several(each, label) for each in evidence) >= max(1, smoother_together / 2)


def _is_one_series(found: _Evidence, hint: Hint) -> bool:
    by_chance = not (found.own_beat or found.patterned) or (
        found.cycles and hint < Hint.DEVICE and found.contrast < 1 / _APART
    )
    return found.joint_beat and by_chance and not found.coincide and found.contrast < _APART**0.5


def _is_several(found: _Evidence, label: Label) -> bool:
    worded = label.numbers is None
    if found.coincide and found.differs and (worded or found.own_beat or found.always_there):
        return True
    if label.hint == Hint.STATE or not found.take_turns or (label.flag and not found.own_beat):
        return False
    if found.own_beat and found.differs and not found.joint_beat:
        return True
    if found.own_beat and not found.cycles:
        return found.contrast > _APART
    # Two readings of one thing also jump together: in a table's even rows, or over many levels.
    may_be_read = label.numbers is not None and not found.own_beat and not _like_serial_numbers(label.numbers)
    if may_be_read and (found.joint_beat or found.follows):
        return False
    return found.moves and found.contrast > _FAR_APART


def _like_serial_numbers(numbers: Floats) -> bool:
    levels = np.unique(numbers[np.isfinite(numbers)])
    return bool(levels[0] >= _SERIAL_NUMBER and len(levels) < len(numbers) / _FEWEST_RETURNS)


def _weigh(
    owners: Indices, finer: Indices, seconds: Floats, values: Floats, numbers: Floats | None
) -> _Evidence | None:
    order = np.lexsort((seconds, owners))
    owners, finer, seconds, values = owners[order], finer[order], seconds[order], values[order]
    together = np.diff(owners) == 0
    switches = together & (np.diff(finer) != 0)
    apart = np.argsort(finer, kind="stable")
    again = np.diff(finer[apart]) == 0
    returns = np.count_nonzero(again & (np.diff(apart) > 1))
    if returns < _FEWEST_RETURNS:
        return None
    across, within = np.abs(np.diff(values))[switches], np.abs(np.diff(values[apart]))[again]
    joint_gaps, own_gaps = np.diff(seconds)[together], np.diff(seconds[apart])[again]
    sizes = np.bincount(finer)
    largest = np.zeros(owners.max() + 1, dtype=np.intp)
    np.maximum.at(largest, owners, sizes[finer])
    split_off = len(finer) - largest.sum()
    shared = np.count_nonzero(np.diff(seconds)[switches] == 0)
    spaced = own_gaps[own_gaps > 0]
    slower = spaced.size and np.median(spaced) > 1.4 * np.minimum(joint_gaps, np.median(spaced)).mean()
    counts_up = numbers is not None and np.mean(np.diff(numbers[order])[switches] == 1) > _MOST
    return _Evidence(
        contrast=float(across.mean() / within.mean()) if within.any() else np.inf if across.any() else 1.0,
        moves=bool(within.any()),
        differs=bool(np.mean(across > 0) > 0.5),
        coincide=bool(shared > 0.5 * min(split_off, switches.sum())),
        always_there=bool(
            np.median(sizes[sizes > 0]) > 0.5 * (np.count_nonzero(joint_gaps) / len(np.unique(owners)) + 1)
        ),
        take_turns=bool(switches.sum() > 0.55 * split_off),
        own_beat=bool(slower and _keep_a_beat(spaced)),
        joint_beat=_keep_a_beat(joint_gaps) and not _in_bursts(joint_gaps),
        patterned=_has_a_pattern(finer[:_PATTERN_ROWS]),
        cycles=bool(counts_up and np.count_nonzero(sizes) >= _LONG_CYCLE * len(np.unique(owners))),
        follows=numbers is not None and _follows(values, numbers[order]),
    )


def _follows(values: Floats, numbers: Floats) -> bool:
    known = np.isfinite(numbers)
    if len(np.unique(numbers[known])) < _LONG_CYCLE or not np.ptp(values[known]):
        return False
    return bool(abs(np.corrcoef(values[known], numbers[known])[0, 1]) > _MOST)


def _keep_a_beat(gaps: Floats) -> bool:
    usual = np.median(gaps) if gaps.size else 0.0
    return bool(usual > 0 and np.mean(np.abs(gaps / usual - 1) < _NEAR) > _MOST)


def _in_bursts(gaps: Floats) -> bool:
    pauses = gaps[gaps > 3 * np.median(gaps)]
    return bool(len(pauses) >= _FEWEST_RETURNS and pauses.sum() > gaps.sum() / 2 and _keep_a_beat(pauses))


def _has_a_pattern(codes: Indices) -> bool:
    lags = range(1, min(len(codes) // 3, _LONGEST_PATTERN) + 1)
    alike = [np.mean(codes[lag:] == codes[:-lag]) for lag in lags]
    return bool(alike and max(alike) > 0.85 > min(alike) + 0.25)
