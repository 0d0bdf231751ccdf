"""The basis of all file schemas: field types, and validation errors that say what to fix."""

import unicodedata
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from telcocdn.errors import InputError, unknown
from telcocdn.model.units import RATE, SIZE, TIME

_MAX_REPORTED = 10


class Block(BaseModel):
    """The base class of file and message schemas. It rejects unknown keys, NaN and infinity."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True, allow_inf_nan=False)


def normal_text(text: str) -> str:
    """Trim a name and normalize its Unicode, so that it matches whichever editor saved it."""
    return unicodedata.normalize("NFC", text.strip())


def plain_name(text: str) -> str:
    """Turn any text into a valid name, short enough to add a number. The result may be empty."""
    if not text.isprintable():
        text = "".join(" " if unicodedata.category(c) in ("Cc", "Cs") else c for c in text[:400])
    return normal_text(normal_text(" ".join(text.split()))[:190])


def _clean_name(name: str) -> str:
    name = normal_text(name)
    if not 0 < len(name) <= 200 or any(unicodedata.category(c) in ("Cc", "Cs") for c in name):
        raise InputError("a name has 1 to 200 characters, and no control characters")
    return name


def _positive(amount: float) -> float:
    if amount <= 0:
        raise InputError("must be more than zero")
    return amount


def parse_fraction(value: object) -> object:
    """Read '80%' as 0.8, and leave anything else alone."""
    if isinstance(value, str) and value.strip().endswith("%"):
        try:
            return float(value.strip()[:-1]) / 100
        except ValueError:
            raise InputError(f"{value!r} is not a percentage; write it like '4%'") from None
    return value


Name = Annotated[str, AfterValidator(_clean_name)]
Size = Annotated[float, BeforeValidator(SIZE.parse)]
Rate = Annotated[float, BeforeValidator(RATE.parse)]
Time = Annotated[float, BeforeValidator(TIME.parse)]
PositiveSize = Annotated[Size, AfterValidator(_positive)]
PositiveRate = Annotated[Rate, AfterValidator(_positive)]
PositiveTime = Annotated[Time, AfterValidator(_positive)]
Money = Annotated[float, Field(ge=0, le=1e15)]
Fraction = Annotated[float, Field(ge=0, le=1), BeforeValidator(parse_fraction)]

BlockT = TypeVar("BlockT", bound=BaseModel)


def validate(schema: type[BlockT], data: object, place: str = "") -> BlockT:
    """Check data against a schema. `place` is the key path at which the data stands."""
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        problems = error.errors(include_url=False)
    # A misspelt key also makes the right one go missing; the misspelling is the cause.
    problems.sort(key=lambda problem: problem["type"] != "extra_forbidden")
    raise all_of([_describe(schema, problem, place) for problem in problems[:1000]])


def all_of(problems: list[str]) -> InputError:
    """Return one error that lists the first few problems."""
    more = len(problems) - _MAX_REPORTED
    return InputError("\n".join(problems[:_MAX_REPORTED] + [f"and {more} more"] * (more > 0)))


def check_version(document: Mapping[str, Any], kind: str, newest: int) -> None:
    if "version" not in document:
        raise InputError(f"version: missing; a {kind} starts with 'version: {newest}'")
    version = str(document["version"]).strip().removesuffix(".0")
    if version not in {str(n) for n in range(1, newest + 1)}:
        raise InputError(
            f"version: {document['version']!r:.40} is not known; this release reads {kind} "
            f"version {newest}, so upgrade telcocdn if the file is newer"
        )


def _describe(schema: type[BaseModel], problem: Mapping[str, Any], place: str) -> str:
    path, kind = problem["loc"], problem["type"]
    if kind == "extra_forbidden":
        path, text = path[:-1], str(unknown("key", str(path[-1]), _keys_at(schema, path[:-1])))
    elif kind == "missing":
        text = "missing; add it"
    elif kind == "too_short":
        text = "is empty; add an entry"
    elif kind == "too_long":
        text = f"has more than the limit of {problem['ctx']['max_length']:,} entries"
    elif kind == "value_error":
        text = str(problem["ctx"]["error"])
    elif kind in ("model_type", "dict_type"):
        text = f"expected keys with values, not {problem['input']!r:.60}"
    else:
        text = f"{problem['msg'].removeprefix('Input ')}, not {problem['input']!r:.60}"
    where = place + "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path)
    return f"{where.lstrip('.')}: {text}" if where else text


def _keys_at(schema: type[BaseModel], path: tuple[Any, ...]) -> list[str]:
    fields = {field.alias or name: field for name, field in schema.model_fields.items()}
    for position, step in enumerate(path):
        if step in fields and (inner := _schema_in(fields[step].annotation)):
            return _keys_at(inner, path[position + 1 :])
    return list(fields)


def _schema_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_schema_in, get_args(annotation))), None)


def check_unique(kind: str, names: list[str]) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise InputError(f"the {kind} {name!r} appears twice; rename or remove one")
        seen.add(name)
