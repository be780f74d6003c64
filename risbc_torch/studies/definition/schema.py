"""The text of a study file and the shape of its tables. Values are checked where they are used."""

import codecs
import datetime
import re
import tomllib
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from risbc_torch.model.errors import InputError, unknown_name
from risbc_torch.model.units import whole_number
from risbc_torch.studies.definition import misplaced_keys
from risbc_torch.studies.definition.ranges import colon_range_cure

STUDY_FORMAT = 1
MAX_STUDY_BYTES = 2**20
DEFAULT_REALIZATIONS = 1000
MAX_REALIZATIONS = 10**10
# Tables and lists within each other. A study needs six levels.
MAX_DEPTH = 32

_TOO_DEEP = (
    f"Tables, lists or dotted keys are nested deeper than the limit of {MAX_DEPTH} levels. A study "
    "needs only a few: check its brackets and dots."
)
# The parser's memory grows with the square of a dotted key's length.
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:\\.|[^"\n])*+"|'[^'\n]*+')[ \t]*+\."""
_LONG_KEY = re.compile(rf"(?:^|[\[{{,])(?:{_KEY_PART}){{{MAX_DEPTH}}}", re.MULTILINE)

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _whole(value: Any) -> Any:
    """TOML reads 1e6 as a float, and a program that writes TOML may put numbers in quotes."""
    if isinstance(value, str) and (number := whole_number(value)) is not None:
        return number
    return int(value) if isinstance(value, float) and value.is_integer() else value


Whole = Annotated[int, BeforeValidator(_whole)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class MethodTable(_Table):
    """One `[[methods]]` entry."""

    name: str
    label: str | None = None
    options: dict[str, Any] = {}
    problem: dict[str, Any] = {}
    designs: bool | None = None
    history: bool = False
    certify: bool = False
    engine: str | None = None
    csi_error: Any = None
    true_effective_channel: bool | None = None


def _named(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


class StudyFile(_Table):
    """The top level of a study file."""

    format: Whole = STUDY_FORMAT
    description: str = ""
    realizations: Annotated[Whole, Field(ge=1, le=MAX_REALIZATIONS)] | None = None
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    designs: bool = False
    engine: str = "auto"
    csi_error: Any = None
    true_effective_channel: bool = False
    scenario: Annotated[dict[str, Any] | None, BeforeValidator(_named)] = None
    # Each is a table that names files, or from Python a Channels. The first may be a function.
    channels: Any = None
    estimates: Any = None
    problem: dict[str, Any] = {}
    sweep: dict[str, Any] = {}
    methods: list[Annotated[MethodTable, BeforeValidator(_named)]] = []


def read_tables(path: Path) -> dict[str, Any]:
    """The tables of a TOML file, in whichever Unicode encoding it was saved."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_STUDY_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read the study file {path}: {error.strerror}. Check the path; "
            "`risbc preset` lists studies to start from."
        ) from None
    if len(raw) > MAX_STUDY_BYTES:
        raise InputError(
            f"{path} is larger than 1 MiB, so it is no study file. Pass a TOML file, and name a "
            "channel file in its [channels] table."
        )
    text = re.sub(r"\r+\n?", "\n", _decode(raw, path)).lstrip("\ufeff").rstrip("\x1a")
    if _LONG_KEY.search(text):
        raise InputError(f"{path}: {_TOO_DEEP}")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: {_TOO_DEEP}") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_hint(text, str(error))}") from None


def _decode(raw: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    # TOML begins with an ASCII character and holds no NUL, which reveals unmarked UTF-16.
    if encoding == "utf-8" and raw[:2].count(0) == 1:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"Line {line} of {path} is not {encoding.upper()} text. Save the study file as UTF-8."
        ) from None


def _hint(text: str, message: str) -> str:
    """The line that the parser names, and the likely slip in it."""
    found = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
    key, _, value = line.partition("#")[0].partition("=")
    if cure := colon_range_cure(key.strip(), value):
        return f" The line is {line[:100]!r}. {cure}"
    slips = {
        "^ *```": "Remove the lines of backticks that came with the copied text.",
        "[“”‘’„]": 'Use straight quotes: "text".',
        r"\\": "Write a Windows path in single quotes, or with forward slashes.",
        "[\u00a0\u200b\u202f\u3000]": "Replace its invisible or no-break spaces by plain ones.",
        r"(?i)[=\[,]\s*[-+\d.]+\s*(db|m?w)": 'Put a value with a unit in quotes: "0 dBm".',
        r"[=\[,]\s*[-+\d.]+\s*[kcm]?m\b": 'Put a length with a unit in quotes: "50 m".',
        r"\[[^\"']*[\d.]\s+[-+.\d]": "Put commas between the values of a list: [50, 10].",
        r"=\s*[-\d]+,\d": "Write numbers with a decimal point and without separators.",
        r"=\s*[A-Za-z]": "Put text in quotes, and write true and false in lower case.",
    }
    advice = next((f" {cure}" for slip, cure in slips.items() if re.search(slip, line)), "")
    return f" The line is {line[:100]!r}.{advice}"


def check_tables(tables: Mapping[str, Any]) -> StudyFile:
    """The tables as a `StudyFile`, or an error that names the first wrong key."""
    tables = _plain(tables, 0)
    version = _whole(tables.get("format", STUDY_FORMAT))
    if version != STUDY_FORMAT:
        raise InputError(
            f"format: this release reads study files of format {STUDY_FORMAT}, not {version!r}. "
            f"Upgrade risbc_torch, or write format = {STUDY_FORMAT}."
        )
    for name in ("sweep", "scenario", "problem", "methods", "csi_error"):
        _refuse_colon_ranges(name, tables.get(name))
    try:
        return StudyFile.model_validate(tables)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the better message.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    place = first["loc"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place)[1:]
    if first["type"] == "extra_forbidden":
        in_method = len(place) > 1
        refuse_misplaced(key, str(place[-1]))
        known = (MethodTable if in_method else StudyFile).model_fields
        options = " A method's own options go in options = { ... }." if in_method else ""
        raise InputError(f"{key}: {unknown_name('key', place[-1], known)}{options}")
    if first["type"] == "missing":
        raise InputError(f"{key}: this key is required. Add it.")
    if place == ("methods",):
        raise InputError("methods: must be a list. Write [[methods]], in double brackets.")
    raise InputError(f"{key}: {first['msg']}, not {first['input']!r}.")


def check_keys(place: str, table: Mapping[str, Any], known: list[str]) -> None:
    """Refuse a key that the table at `place` does not have."""
    for key in table:
        if key not in known:
            refuse_misplaced(f"{place}.{key}", key)
            raise InputError(f"{place}.{key}: {unknown_name('key', key, dict.fromkeys(known))}")


def homes_of(key: str) -> list[str]:
    """The tables of a study that take the key, the likeliest first."""
    tables = {misplaced_keys.TOP: StudyFile.model_fields, **misplaced_keys.table_keys()}
    tables[misplaced_keys.METHOD] = MethodTable.model_fields
    return [home for home, keys in tables.items() if key in keys]


def refuse_misplaced(place: str, key: str, *, unless: Container[str] = ()) -> None:
    """Say where the key at `place` belongs, if some table takes it, and none of `unless` does."""
    found = homes_of(key)
    if place.startswith("scenario."):
        # A study with a scenario has no [channels], so any other home is the one.
        found = [home for home in found if home != misplaced_keys.CHANNELS] or found
    if found and not any(home in unless for home in found):
        cure = misplaced_keys.cure(key, found, place.startswith("methods["))
        raise InputError(f"{place}: {cure}")


def _refuse_colon_ranges(place: str, value: Any) -> None:
    """TOML reads 10:10:40 as a time of day, and in quotes it is text that no key takes."""
    key = place.removeprefix("sweep.") if place.startswith("sweep.") else place.rpartition(".")[2]
    if isinstance(value, dict):
        for name, item in value.items():
            if name != "label":
                _refuse_colon_ranges(f"{place}.{name}", item)
    elif isinstance(value, list):
        for number, item in enumerate(value, 1):
            _refuse_colon_ranges(f"{place}[{number}]" if place == "methods" else place, item)
    elif isinstance(value, str | datetime.time) and (cure := colon_range_cure(key, str(value))):
        raise InputError(f"{place}: colons make no range here. {cure}")


def _plain(value: Any, depth: int) -> Any:
    """Tables built in Python may hold tuples, ranges, arrays and paths."""
    if depth > MAX_DEPTH:
        raise InputError(_TOO_DEEP)
    if isinstance(value, Mapping):
        return {key: _plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item, depth + 1) for item in value]
    if isinstance(value, Path):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value
