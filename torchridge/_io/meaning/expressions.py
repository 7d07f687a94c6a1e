"""Cuts and weights that are formulas of columns. They are parsed into a few operations, and never run as code."""

import ast
import operator
import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._io.formats.raw import as_texts
from torchridge._io.meaning.carried import typed
from torchridge._io.meaning.table_columns import Columns

_LONGEST = 2000  # Characters.
_TOKEN = (
    r"`(?P<quoted>[^`]+)`|(?P<text>'[^']*'|\"[^\"]*\")|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
    r"|(?P<word>[^\W\d]\w*(?:\.\w+)*)|(?P<sign>&&|\|\||\*\*|[<>=!]=|\S)"
)
_SIGNS = {"&": "and", "&&": "and", "|": "or", "||": "or", "~": "not", "!": "not", "=": "==", "^": "**", "\u2212": "-"}
_FUNCTIONS = {"abs": np.abs, "sqrt": np.sqrt, "log10": np.log10, "log": np.log, "exp": np.exp}
_WORDS = {"and": "and", "or": "or", "not": "not", "true": "1", "false": "0"}
_ARITHMETIC = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power}
_COMPARISONS = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_WEIGHT_MARKERS = (-99, -999, -9999, -99999)  # The product of two would pass for a weight.
_EXACT = 2**53  # Whole numbers beyond this, such as IDs, are not told apart as floats.


class Expression:
    """Its truth values are 1 and 0, or NaN where they depend on a missing value."""

    def __init__(self, text: str, columns: Columns, option: str) -> None:
        self._text, self._columns, self._option = text, columns, option
        if len(text) > _LONGEST:
            raise InputError(f"{option} is over the limit of {_LONGEST:,} characters; shorten it")
        # Names such as "T/|U|" or "SO/200_crit/TotalMass" need no quotes, unless they could be numbers.
        odd = [name for name in columns.table.names if re.match(r"[^\W\d]", name) and not re.fullmatch(r"\w+", name)]
        known = "|".join(map(re.escape, sorted(odd, key=len, reverse=True))) or "(?!)"
        words = [self._word(match) for match in re.finditer(rf"(?P<known>(?:{known})(?![\w.]))|{_TOKEN}", text)]
        try:
            self._tree = ast.parse(" ".join(words), mode="eval").body
            self._compute = self._compiled(self._tree)
        except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError) as error:
            raise self._unreadable() from error

    @property
    def is_test(self) -> bool:
        """Whether it is a comparison, or a single column, which may hold flags."""
        return not isinstance(self._tree, ast.BinOp | ast.Call | ast.Constant)

    def __call__(self, missing: tuple[float, ...], is_weight: bool = False) -> np.ndarray:
        """For each row. `missing` are the user's markers. The usual ones count only in weights, as cuts test them."""
        self._missing = (*missing, *(_WEIGHT_MARKERS if is_weight else ()))
        with np.errstate(all="ignore"):
            values = self._compute()
        if not np.ndim(values):
            raise InputError(f"{self._option} names no column in {self._text!r}; give one of {self._columns.listing()}")
        return values

    def _unreadable(self) -> InputError:
        return InputError(
            f"{self._option} cannot be read in {self._text[:60]!r}; use columns, numbers, + - * / **, comparisons, "
            f"and, or, not and {', '.join(_FUNCTIONS)}, with backticks around odd names"
        )

    def _word(self, match: re.Match[str]) -> str:
        kind, text = match.lastgroup, match[str(match.lastgroup)]
        if kind == "word" and text.lower() in _WORDS:
            return _WORDS[text.lower()]
        if kind == "word" and match.string[match.end() :].lstrip().startswith("("):
            return text.lower()
        if kind in ("known", "quoted", "word"):
            return f"column{self._columns.given(text, self._option)}"
        return repr(text[1:-1]) if kind == "text" else re.sub(r"^0+(?=\d)", "", _SIGNS.get(text, text))

    def _compiled(self, node: ast.expr) -> Callable[[], Any]:
        match node:
            case ast.Constant(int() | float() as value):
                number = np.float64(value)
                return lambda: number
            case ast.Name(name) if name.startswith("column"):
                self._columns.expected.add(index := int(name.removeprefix("column")))
                return lambda: self._numbers(index)
            case ast.UnaryOp(ast.USub() | ast.UAdd() | ast.Not() as sign, operand):
                inner = self._compiled(operand)
                return (
                    (lambda: 1 - _truth(inner()))
                    if isinstance(sign, ast.Not)
                    else lambda: inner() * (-1 if isinstance(sign, ast.USub) else 1)
                )
            case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
                first, second, combine = self._compiled(left), self._compiled(right), _ARITHMETIC[type(sign)]
                return lambda: combine(first(), second())
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                inner = self._compiled(argument)
                return lambda: _FUNCTIONS[name](inner())
            case ast.BoolOp(sign, values):
                parts = list(map(self._compiled, values))
                return lambda: _combined([_truth(part()) for part in parts], isinstance(sign, ast.Or))
            case ast.Compare(left, signs, others) if all(type(sign) in _COMPARISONS for sign in signs):
                pairs = zip(signs, pairwise([left, *others]), strict=True)
                parts = [self._comparison(_COMPARISONS[type(sign)], *sides) for sign, sides in pairs]
                return lambda: _combined([part() for part in parts], False)
        raise self._unreadable()

    def _comparison(self, compare: Callable[[Any, Any], Any], left: ast.expr, right: ast.expr) -> Callable[[], Any]:
        for column, constant, order in ((left, right, 1), (right, left, -1)):
            value = constant.value if isinstance(constant, ast.Constant) else None
            is_exact = isinstance(value, str) or (isinstance(value, int) and value >= _EXACT)
            if is_exact and isinstance(column, ast.Name) and column.id.startswith("column"):
                index = int(column.id.removeprefix("column"))
                return lambda index=index, value=value, order=order: self._exactly(compare, index, value, order)  # type: ignore[misc]
        first, second = self._compiled(left), self._compiled(right)
        return lambda: np.where(np.isnan(one := first()) | np.isnan(other := second()), np.nan, compare(one, other))

    def _exactly(self, compare: Callable[[Any, Any], Any], index: int, value: str | int, order: int) -> np.ndarray:
        column = self._columns.stored(index)
        column = np.char.strip(np.array(as_texts(column), dtype=str)) if isinstance(value, str) else typed(column)
        if not isinstance(value, str) and column.dtype.kind not in "iuf":
            raise InputError(
                f"{self._option} compares the text of {self._columns.label(index)} with a number; quote that"
            )
        return np.where(np.ma.getmaskarray(column), np.nan, compare(*(np.asarray(column), value)[::order]))

    def _numbers(self, index: int) -> np.ndarray:
        values = self._columns[index].numbers
        for marker in self._missing:
            values = np.where(np.isclose(values, marker, rtol=1e-7, atol=0), np.nan, values)
        return values


def _truth(values: np.ndarray) -> np.ndarray:
    return np.abs(np.sign(values))


def _combined(parts: list[np.ndarray], is_any: bool) -> np.ndarray:
    """One true part decides "or", and one false part decides "and", whatever is missing from the others."""
    stacked = np.array(np.broadcast_arrays(*parts), dtype=float)
    return np.where((stacked == is_any).any(0), float(is_any), stacked.max(0) if is_any else stacked.min(0))
