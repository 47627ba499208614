"""Read the text of --where and --sort.

    test       = all {"or" all}
    all        = one {"and" one}
    one        = "(" test ")" | field "is" ["not"] "null" | field relation (field | value)
    field      = name | "abs(" name ")"

A name that is more than a word stands in double quotes or backticks.
"""

from __future__ import annotations

import operator
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import reduce

from bulkfit.errors import UsageError
from bulkfit.solvers.solutions import METHODS, Status
from bulkfit.spec.checks import number
from bulkfit.spec.query import RELATIONS, Comparison, Field, Junction, Order, Test

_CHOICES = {"status": tuple(Status.__members__), "solver": METHODS}
# Between two of these, a bare word has always been a value.
_LABELS = {"source", "series", "status", "solver"}
_NAME = r"""(?P<word>\w+)|"(?P<quoted>[^"]*)"|`(?P<ticked>[^`]*)`"""
_MOST_COMPARISONS = 200  # databases limit the depth of an expression
_DEEPEST = 20


class FieldType(Enum):
    NUMBER = auto()
    TEXT = auto()
    KEY = auto()  # text that may spell a number
    TIME = auto()  # seconds since 1970


@dataclass(frozen=True)
class Vocabulary:
    """By the name that users write: the column to test, and what it holds."""

    fields: Mapping[str, tuple[str, FieldType]]
    listing: str
    seconds: Callable[[str], float]  # of a date

    def find(self, name: str) -> tuple[str, FieldType] | None:
        alike = (found for known, found in self.fields.items() if known.lower() == name.lower())
        return self.fields.get(name) or next(alike, None)

    def field(self, option: str, name: str, absolute: bool) -> tuple[Field, FieldType]:
        if not (found := self.find(name)):
            raise UsageError(f"{option} {name!r} is no field: choose from {self.listing}")
        column, kind = found
        if not absolute:
            return Field(column), kind
        if kind not in (FieldType.NUMBER, FieldType.KEY):
            raise UsageError(f"{option} takes abs() of numbers, and {name!r} holds none")
        return Field(column, absolute=True, as_number=kind is FieldType.KEY), FieldType.NUMBER


def as_stored(text: str) -> str:
    encodable = text.encode(errors="replace").decode().replace("\0", "\ufffd")
    return unicodedata.normalize("NFC", encodable.strip())


def check_choice(option: str, name: str, value: str) -> None:
    if name in _CHOICES and value not in _CHOICES[name]:
        raise UsageError(
            f"{option} {value!r} is no {name}: choose from {', '.join(_CHOICES[name])}"
        )


def orders(text: str, known: Vocabulary) -> list[Order]:
    """Keys that are numbers come first, in their order as numbers."""
    found = re.fullmatch(
        r"""(?is)\s*(-)?(abs\s*\()?\s*["`]?(.*?)["`]?\s*(?(2)\))(?:[\s:]+(asc|desc))?\s*""", text
    )
    sign, absolute, name, direction = (
        found.groups() if found and not known.find(text) else (None, None, text, None)
    )
    field, kind = known.field("--sort", name, bool(absolute))
    descending = bool(sign) or (direction or "").lower() == "desc"
    fields = [replace(field, as_number=True), field] if kind is FieldType.KEY else [field]
    return [Order(it, descending) for it in fields]


def test(text: str, known: Vocabulary) -> Test:
    parser = _Parser(text, known)
    found = parser.any()
    parser.expect("$")
    return found


@dataclass
class _Parser:
    text: str
    known: Vocabulary
    place: int = 0
    depth: int = 0  # of brackets
    comparisons: int = 0

    def take(self, pattern: str) -> re.Match[str] | None:
        found = re.compile(rf"\s*(?:{pattern})", re.IGNORECASE).match(self.text, self.place)
        self.place = found.end() if found else self.place
        return found

    def expect(self, pattern: str) -> re.Match[str]:
        if found := self.take(pattern):
            return found
        rest = self.text[self.place :].strip()
        raise self.refusal(
            f"is not understood at {repr(rest) if rest else 'its end'}: write comparisons such as "
            "'abs(c1) > se1' or 'r2 is null', joined by 'and', 'or' and brackets"
        )

    def refusal(self, fault: str) -> UsageError:
        return UsageError(f"--where {self.text!r} {fault}")

    def any(self) -> Test:
        return self.joined("or", operator.or_, lambda: self.joined("and", operator.and_, self.one))

    def joined(self, word: str, join: Callable[..., object], part: Callable[[], Test]) -> Test:
        parts = [part()]
        while self.take(rf"{word}\b"):
            parts.append(part())
        return reduce(lambda left, right: Junction(join, left, right), parts)

    def one(self) -> Test:
        if self.depth > _DEEPEST or self.comparisons >= _MOST_COMPARISONS:
            raise self.refusal("is too long: to list series, repeat --series")
        if self.take(r"\("):
            self.depth += 1
            inner = self.any()
            self.expect(r"\)")
            self.depth -= 1
            return inner
        self.comparisons += 1
        left, kind = self.field()
        if null := self.take(r"is\s+(not\s+)?null\b"):
            return Comparison(left, "!=" if null[1] else "=", None)
        relation = self.expect("|".join(RELATIONS))[0].strip()
        start = self.place
        if self.take(r"abs\s*\(|`"):
            self.place = start
            return self.between(left, kind, relation, *self.field())
        value, is_quoted = self.value()
        other = None if is_quoted or number(value) is not None else self.known.find(value)
        if other and (kind is FieldType.NUMBER or _is_field(left.name, kind, *other)):
            return self.between(left, kind, relation, Field(other[0]), other[1])
        return self.against(left, kind, relation, value, is_quoted)

    def field(self) -> tuple[Field, FieldType]:
        absolute = self.take(r"abs\s*\(")
        found = self.expect(_NAME)
        if absolute:
            self.expect(r"\)")
        return self.known.field("--where", found[str(found.lastgroup)], bool(absolute))

    def value(self) -> tuple[str, bool]:
        found = self.expect(r"""'(?P<single>[^']*)'|"(?P<double>[^"]*)"|(?P<bare>[^\s'"]+)""")
        value = found[str(found.lastgroup)]
        if found.lastgroup != "bare":
            return value, True
        while self.depth and value.count(")") > value.count("("):
            value = value[: value.rindex(")")]
        self.place = found.start("bare") + len(value)
        return value, False

    def between(
        self, left: Field, kind: FieldType, relation: str, right: Field, other: FieldType
    ) -> Test:
        kinds = {kind, other}
        ranks_keys = kinds == {FieldType.KEY} and relation not in ("=", "==", "!=", "<>")
        if kinds == {FieldType.NUMBER, FieldType.KEY} or ranks_keys:
            left, right = replace(left, as_number=True), replace(right, as_number=True)
        elif len(kinds) > 1 and kinds != {FieldType.TEXT, FieldType.KEY}:
            raise self.refusal(f"compares {kind.name.lower()} with {other.name.lower()}")
        return Comparison(left, relation, right)

    def against(
        self, left: Field, kind: FieldType, relation: str, value: str, is_quoted: bool
    ) -> Test:
        amount = number(value)
        if kind is FieldType.TIME:
            return Comparison(left, relation, self.known.seconds(value))
        if kind is FieldType.NUMBER:
            if amount is None:
                raise self.refusal(f"compares with {value!r}: give a finite number or a field")
            return Comparison(left, relation, amount)
        as_text = Comparison(left, relation, as_stored(value))
        # A double cannot tell long serial numbers apart.
        is_equality = relation in ("=", "==", "!=", "<>")
        if (
            kind is FieldType.TEXT
            or is_quoted
            or amount is None
            or (is_equality and len(value) > 15)
        ):
            check_choice("--where", left.name, as_stored(value))
            return as_text
        spelled = replace(left, as_number=True)
        as_number = Comparison(spelled, relation, amount)
        if relation in ("!=", "<>"):
            return Junction(operator.or_, as_number, Comparison(spelled, "=", None))
        return as_number


def _is_field(left: str, kind: FieldType, right: str, other: FieldType) -> bool:
    """Does a bare word name a field, rather than spell a text?"""
    if FieldType.TIME in (kind, other):
        return kind is other
    return not {left, right} <= _LABELS and (other is not FieldType.NUMBER or kind is FieldType.KEY)
