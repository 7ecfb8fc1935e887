"""Model files as plain keys and values. Nothing here unpickles, or runs anything that a file holds."""

import json
import zipfile
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from fewsense.errors import InputError, blaming, did_you_mean, notice
from fewsense.format_versions import check_format, parse_toml
from fewsense.models import checks
from fewsense.models.matlab import read_mat
from fewsense.models.noise import CROSS_COVARIANCE
from fewsense.models.sensor_facts import NUMBER_FACTS, TEXT_FACTS
from fewsense.storage import LARGEST_ARRAYS_MB, StrPath, atomic_write, check_size, read_text

FORMAT = 2
SUFFIXES = (".npz", ".mat", ".json", ".toml")
NAME_KEYS = ("sensors", "states", "inputs", *TEXT_FACTS)
OPERATING_KEYS = ("x_op", "u_op", "dx_op")
SCHEDULE_KEYS = ("schedule_by", "schedule_at", "scheduled")
KEYS = (
    *"ABCDEGQR", "dt", "offset", "x0", "P0", *NAME_KEYS, *NUMBER_FACTS, "fitted", "learns",
    *OPERATING_KEYS, *SCHEDULE_KEYS, "largest_move", "continuous", "format",
)  # fmt: skip
# The usual names of a cross-covariance, and of much else.
_CROSS_KEYS = ("N", "S")
_READ = (*KEYS, *_CROSS_KEYS)


def format_for(fields: Mapping[str, Any]) -> int:
    """The oldest format that holds this model, so that older releases go on reading what they can."""
    return 2 if fields.keys() & {*OPERATING_KEYS, *SCHEDULE_KEYS} else 1


def model_suffix(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        is_log = suffix in (".csv", ".tsv", ".txt", ".dat", ".gz", ".xlsx", ".parquet")
        hint = " To get a model from a log, run `fewsense fit LOG -o model.npz`." if is_log else ""
        raise InputError(f"{path}: the name of a model file must end in .npz, .mat, .json or .toml.{hint}")
    return suffix


def read_fields(path: Path) -> dict[str, Any]:
    if path.stat().st_size == 0 and path.is_file():
        raise InputError("the file is empty. A model needs at least A and C.")
    suffix = model_suffix(path)
    if suffix in (".json", ".toml"):
        fields = _parse(read_text(path), suffix)
    else:
        check_size(path.stat().st_size, LARGEST_ARRAYS_MB)
        try:
            fields = _read_npz(path) if suffix == ".npz" else read_mat(path, _READ)
        except (InputError, MemoryError, PermissionError, IsADirectoryError):
            raise
        except Exception as error:  # on a damaged file these readers raise nearly anything
            raise InputError(
                f"the file is damaged, or is not a {suffix} file ({error}). Save it again."
            ) from error

    if "A" not in fields and "method" in fields and "sensors" in fields:
        raise InputError("this is a plan, not a model. Give the model file that it was made from.")
    version = np.ravel(np.asarray(fields.pop("format", FORMAT), dtype=object)).tolist()
    stated = version[0] if len(version) == 1 else version
    check_format(int(stated) if isinstance(stated, str) and stated.isdecimal() else stated, FORMAT)
    if suffix == ".mat" and "G" in fields and _shape(fields["G"])[-2] not in (0, _shape(fields.get("A"))[-2]):
        notice(f"{path}: G is not a matrix with one row per state, so it is not used as the noise's input.")
        del fields["G"]
    for key in fields.keys() & _CROSS_KEYS:
        if _is_cross_covariance(fields, key):
            raise InputError(CROSS_COVARIANCE.format(key=key))
        if suffix == ".mat":
            del fields[key]
    for key in [key for key in fields if key not in KEYS]:
        recased = [known for known in KEYS if known.lower() == key.strip().lower()]
        hint = f" Did you mean {recased[0]!r}?" if recased else did_you_mean(key, KEYS)
        notice(f"{path}: {key!r} is not a key of model files, so it is not used.{hint}")
        del fields[key]
    return fields


def _shape(value: Any) -> tuple[int, ...]:
    """As a matrix. Text has none."""
    try:
        return value.shape if hasattr(value, "toarray") else np.atleast_2d(checks.numbers("", value)).shape
    except InputError:
        return -1, -1


def _is_cross_covariance(fields: dict[str, Any], key: str) -> bool:
    """Whether it has the shape of one, and a size that Q and R allow."""
    n, m, width = _shape(fields.get("A"))[0], _shape(fields.get("C"))[0], _shape(fields.get("G"))[-1]
    if -1 in (shape := _shape(fields[key])) or sorted(shape) not in (sorted((n, m)), sorted((width, m))):
        return False
    size, Q, R = (np.abs(checks.numbers(name, fields.get(name, 1))).max(initial=0) for name in (key, *"QR"))
    return bool(0 < size**2 <= Q * R)


def _read_npz(path: Path) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    with open(path, "rb") as file:
        if not zipfile.is_zipfile(file):
            raise InputError("the file is damaged, or is not a .npz file. Save it with numpy.savez.")
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            sizes = (member.file_size for member in archive.zip.infolist() if member.filename[:-4] in _READ)
            check_size(sum(sizes), LARGEST_ARRAYS_MB, "unpacked, it is")
            for key in archive.files:
                try:
                    fields[key] = archive[key] if key in _READ else None
                except ValueError as error:
                    if "pickle" not in str(error):
                        raise
                    raise InputError(
                        f"{key} is stored as pickled Python objects, which are never loaded. Save it as "
                        "a dense array of numbers, or names with numpy.array(names, dtype=str)."
                    ) from None
    return fields


def _parse(text: str, suffix: str) -> dict[str, Any]:
    try:
        fields = parse_toml(text) if suffix == ".toml" else json.loads(text, object_pairs_hook=_once_each)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid {suffix[1:].upper()}: {error}. Mend it there.") from None
    if not isinstance(fields, dict):
        raise InputError('the file must hold one object, such as {"A": [[0.9]], "C": [[1]]}.')
    return fields


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, times in Counter(key for key, _ in pairs).most_common(1):
        if times > 1:
            raise InputError(f"the key {key!r} stands {times} times. Keep one.")
    return dict(pairs)


def save_fields(fields: Mapping[str, Any], path: StrPath) -> None:
    suffix = model_suffix(Path(path))
    with blaming(path), atomic_write(path) as file:
        write_fields(fields, suffix, file)


def write_fields(fields: Mapping[str, Any], suffix: str, file: IO[bytes]) -> None:
    fields = {"format": format_for(fields), **fields}
    if suffix == ".npz":
        np.savez(file, **fields)
    elif suffix == ".mat":
        import scipy.io

        cells = {
            key: np.array(fields[key], dtype=object) for key in (*NAME_KEYS, "scheduled") if key in fields
        }
        scipy.io.savemat(file, fields | cells, oned_as="column")
    else:
        # Numbers, strings and arrays are spelled alike in JSON and TOML, but for one control character.
        spelled = {
            key: json.dumps(np.asarray(value).tolist(), ensure_ascii=False).replace("\x7f", "\\u007f")
            for key, value in fields.items()
        }
        if suffix == ".toml":
            text = "".join(f"{key} = {value}\n" for key, value in spelled.items())
        else:
            text = "{\n" + ",\n".join(f'  "{key}": {value}' for key, value in spelled.items()) + "\n}\n"
        file.write(text.encode())
