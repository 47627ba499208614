"""Turn params and manifests into the JSON that is stored, and back.

This is the one place that knows the keys that released versions used. A dataclass becomes an
object, without the fields that hold their default, and a tuple becomes an array.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields, is_dataclass
from functools import cache, partial
from types import UnionType
from typing import Any, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

from bulkfit.errors import BulkfitError
from bulkfit.steps.params import (
    FitParams,
    MergedSlice,
    MergeParams,
    Params,
    PlanParams,
    RunSlice,
    ScanParams,
    Slice,
    Source,
)
from bulkfit.steps.step import PlanManifest, ScanManifest, SourceScan, Step

T = TypeVar("T")
_Decoder = Callable[[Any], Any] | None  # None where the JSON is already of the right type

# The fields whose stored key differs from their name. Stored keys must never change.
_STORED_KEYS: Mapping[type, Mapping[str, str]] = {
    Source: {"content_key": "content"},
    ScanParams: {
        "read_overrides": "told",
        "split_bytes": "survey",
        "file_properties": "facts",
        "inferred_options": "hints",
    },
    PlanParams: {"source_range": "between"},
    MergeParams: {"plan_key": "plan", "source_range": "between"},
    FitParams: {"plan_key": "plan", "source_range": "between"},
    Step: {"params": "orders", "file_group": "lot", "awaits_retry": "held"},
    SourceScan: {"file_properties": "facts", "inferred_options": "hint"},
    ScanManifest: {"sources": "findings"},
    PlanManifest: {"packs_to_rescan": "repeating"},
}
_PARAMS_BY_KIND: Mapping[str, type[Params]] = {params.kind: params for params in get_args(Params)}


class NewerFormatError(BulkfitError):
    """Something stored has a kind or a key that only a newer bulkfit knows."""


class _Field(NamedTuple):
    """A field of a dataclass, as it is stored."""

    name: str
    default: Any
    decode: _Decoder


def encode(value: Any) -> Any:
    """Return a value as JSON, in the form in which it is stored."""
    if value is None or isinstance(value, (str, int, float, dict)):
        return value
    if isinstance(value, (tuple, list)):
        return [encode(item) for item in value]
    stored = {"kind": value.params.kind} if isinstance(value, Step) else {}
    cls: Any = type(value)
    for key, (name, default, _) in _fields_by_key(cls).items():
        item = getattr(value, name)
        if default is MISSING or (item is not default and item != default):
            stored[key] = encode(item)
    return stored


def decode(cls: type[T], stored: Any) -> T:
    """Build an instance of a dataclass from what `encode` gave, in this release or an earlier one.

    Raises NewerFormatError if the JSON has a key that the class lacks.
    """
    value: T = _decode_dataclass(cls, stored)
    return value


def decode_params(kind: str, stored: Any) -> Params:
    """Build the params of a kind of step. Raises NewerFormatError if the kind is unknown."""
    if kind not in _PARAMS_BY_KIND:
        raise NewerFormatError(f"the kind of step {kind!r} is unknown")
    return decode(_PARAMS_BY_KIND[kind], stored)


def decode_slice(stored: Any) -> Slice:
    """Build a slice of either kind."""
    return decode(MergedSlice, stored) if "edges" in stored else decode(RunSlice, stored)


def hash_key(*recipe: object) -> str:
    """Return the key of an artifact: a hash of everything that decides its content."""
    return hashlib.sha256(json.dumps(encode(recipe), sort_keys=True).encode()).hexdigest()


def _decode_dataclass(cls: Any, stored: Mapping[str, Any]) -> Any:
    """Convert a JSON object to an instance of a dataclass."""
    values = {}
    if cls is Step:  # its `kind` says which class its params have
        stored = dict(stored)
        values["params"] = decode_params(stored.pop("kind"), stored.pop("orders"))
    fields_by_key = _fields_by_key(cls)
    for key, item in stored.items():
        if key not in fields_by_key:
            raise NewerFormatError(f"the field {key!r} of {cls.__name__} is unknown")
        name, _, decode_item = fields_by_key[key]
        values[name] = item if decode_item is None or item is None else decode_item(item)
    return cls(**values)


@cache
def _fields_by_key(cls: Any) -> dict[str, _Field]:
    """Return the fields of a dataclass by their stored keys."""
    types, keys = get_type_hints(cls), _STORED_KEYS.get(cls, {})
    return {
        keys.get(field.name, field.name): _Field(
            field.name, field.default, _make_decoder(types[field.name])
        )
        for field in fields(cls)
    }


def _make_decoder(annotation: Any) -> _Decoder:
    """Return the function that converts JSON to the type that an annotation names.

    Annotations are inspected once for each class, since a job may have a million sources.
    """
    if annotation == Slice:
        return decode_slice
    if annotation == Params:
        return None  # `_decode_dataclass` does that
    if isinstance(annotation, UnionType):
        return _make_decoder(get_args(annotation)[0])  # any other member is None, or is plain too
    if get_origin(annotation) is tuple:  # every stored tuple holds items of one type
        if decode_item := _make_decoder(get_args(annotation)[0]):
            return lambda items: tuple(map(decode_item, items))
        return tuple
    if is_dataclass(annotation):
        return partial(_decode_dataclass, annotation)
    return getattr(annotation, "_make", None)  # which a named tuple has
