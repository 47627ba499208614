"""Parse the text of `--where` and `--sort` into the parts of a `Query`.

The grammar of a condition is

    disjunction = conjunction {"or" conjunction}
    conjunction = primary {"and" primary}
    primary     = "(" disjunction ")" | operand "is" ["not"] "null"
                | operand relation (operand | value)
    operand     = name | "abs(" name ")"

A name that is more than one word is written in double quotes or backticks.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

from bulkfit.errors import UsageError
from bulkfit.results.query.series_labels import normalize_text
from bulkfit.results.query.vocabulary import OperandType, TypedOperand, Vocabulary
from bulkfit.solvers.solutions import METHODS, Status
from bulkfit.spec.checks import parse_finite_float
from bulkfit.spec.query import RELATIONS, Comparison, Condition, Junction, SortKey

# The fields whose values come from a fixed list.
_CHOICES = {"status": tuple(Status.__members__), "solver": METHODS}
# In `series = source`, and between any two of these, the right side is a value. That is released.
_LABEL_FIELDS = {"source", "series", "status", "solver"}
_INEQUALITIES = ("!=", "<>")
_EQUALITY_TESTS = ("=", "==", *_INEQUALITIES)

_NAME = r"""(?P<word>\w+)|"(?P<quoted>[^"]*)"|`(?P<ticked>[^`]*)`"""
_VALUE = r"""'(?P<single>[^']*)'|"(?P<double>[^"]*)"|(?P<bare>[^\s'"]+)"""
_SORT_KEY = (
    r"""(?is)\s*(?P<minus>-)?(?P<abs>abs\s*\()?\s*["`]?(?P<name>.*?)["`]?\s*(?(abs)\))"""
    r"(?:[\s:]+(?P<direction>asc|desc))?\s*"
)

_MAX_COMPARISONS = 200  # databases limit the depth of an expression
_MAX_BRACKET_DEPTH = 20
_MAX_EXACT_DIGITS = 15  # a double cannot tell longer serial numbers apart


def check_choice(option: str, name: str, value: str) -> None:
    """Raise UsageError if the named field has a fixed list of values, and `value` is not in it."""
    if name in _CHOICES and value not in _CHOICES[name]:
        raise UsageError(
            f"{option} {value!r} is no {name}: choose from {', '.join(_CHOICES[name])}"
        )


def parse_sort_keys(text: str, vocabulary: Vocabulary) -> list[SortKey]:
    """Parse one `--sort`, such as "r2", "-abs(c1)" or "n desc".

    A key column gives two sort keys, so that its numbers come first, in numeric order, and its
    other values follow as text.
    """
    name, absolute, descending = text, False, False
    match = re.fullmatch(_SORT_KEY, text)
    if match and not vocabulary.find(text):  # a key column may itself be called "-x"
        name, absolute = match["name"], bool(match["abs"])
        descending = bool(match["minus"]) or (match["direction"] or "").lower() == "desc"
    operand, operand_type = vocabulary.resolve("--sort", name, absolute)
    if operand_type is OperandType.KEY:
        return [SortKey(replace(operand, as_number=True), descending), SortKey(operand, descending)]
    return [SortKey(operand, descending)]


def parse_condition(text: str, vocabulary: Vocabulary) -> Condition:
    """Parse one `--where`. Raise UsageError, saying where, if it is not understood."""
    parser = _ConditionParser(text, vocabulary)
    condition = parser.parse_disjunction()
    parser.expect("$")
    return condition


@dataclass
class _ConditionParser:
    """A recursive-descent parser for the grammar at the top of this file."""

    text: str
    vocabulary: Vocabulary
    position: int = 0  # in the text, of the first character that has not been consumed
    depth: int = 0  # how many brackets are open
    comparisons: int = 0  # how many comparisons have been parsed

    def accept(self, pattern: str) -> re.Match[str] | None:
        """Consume the pattern, and any space before it, if it comes next."""
        match = re.compile(rf"\s*(?:{pattern})", re.IGNORECASE).match(self.text, self.position)
        if match:
            self.position = match.end()
        return match

    def expect(self, pattern: str) -> re.Match[str]:
        """Consume the pattern, or raise UsageError if something else comes next."""
        if match := self.accept(pattern):
            return match
        rest = self.text[self.position :].strip()
        raise self.build_error(
            f"is not understood at {repr(rest) if rest else 'its end'}: write comparisons such as "
            "'abs(c1) > se1' or 'r2 is null', joined by 'and', 'or' and brackets"
        )

    def build_error(self, fault: str) -> UsageError:
        """Return an error that quotes the whole condition."""
        return UsageError(f"--where {self.text!r} {fault}")

    def parse_disjunction(self) -> Condition:
        """Parse conditions that are joined by "or"."""
        return self.parse_joined("or", operator.or_, self.parse_conjunction)

    def parse_conjunction(self) -> Condition:
        """Parse conditions that are joined by "and"."""
        return self.parse_joined("and", operator.and_, self.parse_primary)

    def parse_joined(
        self, word: str, join: Callable[..., object], parse_part: Callable[[], Condition]
    ) -> Condition:
        """Parse one or more parts with `word` between them."""
        parts = [parse_part()]
        while self.accept(rf"{word}\b"):
            parts.append(parse_part())
        return reduce(lambda left, right: Junction(join, left, right), parts)

    def parse_primary(self) -> Condition:
        """Parse a condition in brackets, or one comparison."""
        if self.depth > _MAX_BRACKET_DEPTH or self.comparisons >= _MAX_COMPARISONS:
            raise self.build_error("is too long: to list series, repeat --series")
        if not self.accept(r"\("):
            return self.parse_comparison()
        self.depth += 1
        inner = self.parse_disjunction()
        self.expect(r"\)")
        self.depth -= 1
        return inner

    def parse_comparison(self) -> Condition:
        """Parse a test for null, or a comparison with a field or a value."""
        self.comparisons += 1
        left = self.parse_operand()
        if null_test := self.accept(r"is\s+(not\s+)?null\b"):
            return Comparison(left.operand, "!=" if null_test[1] else "=", None)
        relation = self.expect("|".join(RELATIONS))[0].strip()
        start = self.position
        if self.accept(r"abs\s*\(|`"):  # only an operand can start like this
            self.position = start
            return self.compare_operands(left, relation, self.parse_operand())
        value, is_quoted = self.parse_value()
        if not is_quoted and parse_finite_float(value) is None:
            right = self.vocabulary.find(value)
            if right and _is_meant_as_field(left, right):
                return self.compare_operands(left, relation, right)
        return self.compare_with_value(left, relation, value, is_quoted)

    def parse_operand(self) -> TypedOperand:
        """Parse the name of a field or a key column, which may be inside abs()."""
        absolute = bool(self.accept(r"abs\s*\("))
        match = self.expect(_NAME)
        if absolute:
            self.expect(r"\)")
        return self.vocabulary.resolve("--where", match[str(match.lastgroup)], absolute)

    def parse_value(self) -> tuple[str, bool]:
        """Parse a value. Return its text, and whether it was in quotes."""
        match = self.expect(_VALUE)
        value = match[str(match.lastgroup)]
        if match.lastgroup != "bare":
            return value, True
        # A bare value may contain brackets, but one that it did not open closes a group.
        while self.depth and value.count(")") > value.count("("):
            value = value[: value.rindex(")")]
        self.position = match.start("bare") + len(value)
        return value, False

    def compare_operands(self, left: TypedOperand, relation: str, right: TypedOperand) -> Condition:
        """Build the comparison of two columns, or raise UsageError if their types do not match.

        A key is read as a number against a number, and when it is ranked against another key.
        """
        types = {left.type, right.type}
        ranks_keys = types == {OperandType.KEY} and relation not in _EQUALITY_TESTS
        if types == {OperandType.NUMBER, OperandType.KEY} or ranks_keys:
            return Comparison(
                replace(left.operand, as_number=True),
                relation,
                replace(right.operand, as_number=True),
            )
        if len(types) > 1 and types != {OperandType.TEXT, OperandType.KEY}:
            raise self.build_error(
                f"compares {left.type.name.lower()} with {right.type.name.lower()}"
            )
        return Comparison(left.operand, relation, right.operand)

    def compare_with_value(
        self, left: TypedOperand, relation: str, value: str, is_quoted: bool
    ) -> Condition:
        """Build the comparison of a column with a value, which is read as the column's type.

        A key is compared with a bare number as a number, and with anything else as text.
        """
        operand, amount = left.operand, parse_finite_float(value)
        if left.type is OperandType.TIME:
            return Comparison(operand, relation, self.vocabulary.parse_time(value))
        if left.type is OperandType.NUMBER:
            if amount is None:
                raise self.build_error(f"compares with {value!r}: give a finite number or a field")
            return Comparison(operand, relation, amount)
        is_serial_number = relation in _EQUALITY_TESTS and len(value) > _MAX_EXACT_DIGITS
        if left.type is OperandType.TEXT or is_quoted or amount is None or is_serial_number:
            text = normalize_text(value)
            check_choice("--where", operand.column, text)
            return Comparison(operand, relation, text)
        numeric_key = replace(operand, as_number=True)
        comparison = Comparison(numeric_key, relation, amount)
        if relation in _INEQUALITIES:  # a key that is no number differs from every number
            return Junction(operator.or_, comparison, Comparison(numeric_key, "=", None))
        return comparison


def _is_meant_as_field(left: TypedOperand, right: TypedOperand) -> bool:
    """Tell whether a bare word that matches the field `right` means that field, and not a text."""
    if left.type is OperandType.NUMBER:
        return True
    if OperandType.TIME in (left.type, right.type):
        return left.type is right.type
    if {left.operand.column, right.operand.column} <= _LABEL_FIELDS:
        return False
    return right.type is not OperandType.NUMBER or left.type is OperandType.KEY
