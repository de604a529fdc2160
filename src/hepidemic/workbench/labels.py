"""What the pages call the keys of a study file or a model file. The words are the titles in their schemas."""

from collections.abc import Sequence
from typing import Any, get_args, get_origin

from pydantic.fields import FieldInfo

from hepidemic.files.toml import TomlTable
from hepidemic.study.schema import StudyFile


def label_of(keys: Sequence[str], schema: type[TomlTable] = StudyFile) -> str | None:
    """The label of the field that sets some keys, or None if no field has one.

    ("forecast", "until") is "Forecast to the end of", and ("costs", "each", "tests") is "Price of each: tests".
    """
    field, names = field_at(keys, schema)
    return ": ".join([field.title, *names]) if field and field.title else None


def field_at(keys: Sequence[str], schema: type[TomlTable] = StudyFile) -> tuple[FieldInfo | None, Sequence[str]]:
    """The innermost field that some keys lead to, and the user's own names that follow it."""
    field = fields_of(schema).get(keys[0]) if keys else None
    inner = table_in(field.annotation) if field else None
    if not field or not inner:
        return field, keys[1:]
    below = keys[2:] if get_origin(field.annotation) is dict else keys[1:]
    return field_at(below, inner) if below else (field, keys[1:])


def fields_of(schema: type[TomlTable]) -> dict[str, FieldInfo]:
    """A table's fields, by their keys in a file."""
    return {field.alias or name: field for name, field in schema.model_fields.items()}


def table_in(kind: Any) -> type[TomlTable] | None:
    """The table that a type is, or that it holds."""
    if isinstance(kind, type) and issubclass(kind, TomlTable):
        return kind
    return next(filter(None, map(table_in, get_args(kind))), None)
