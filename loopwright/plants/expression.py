"""Parse a transfer function such as `exp(-15.7s)/(22.35s+1)`. Nothing is ever evaluated."""

import re
from typing import NamedTuple

import numpy as np

from loopwright._base.errors import InputError, quote
from loopwright._base.jit import Floats
from loopwright.plants.transfer import MAX_ORDER, TransferFunction

MAX_LENGTH = 1000
MAX_NESTING = 20

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|exp|\*\*|\S")
_TYPOGRAPHY = str.maketrans({"−": "-", "\u2013": "-", "·": "*", "×": "*", "²": "^2", "³": "^3"})
_ONE = np.ones(1)


class _Term(NamedTuple):
    num: Floats
    den: Floats = _ONE
    delay: float = 0.0

    def times(self, other: "_Term") -> "_Term":
        num, den = np.polymul(self.num, other.num), np.polymul(self.den, other.den)
        return _Term(num, den, self.delay + other.delay)

    def inverse(self) -> "_Term":
        return _Term(self.den, self.num, -self.delay)

    def negated(self) -> "_Term":
        return self._replace(num=-self.num)


def parse_expression(text: str) -> TransferFunction:
    """The model that `text` describes. `2s` and `(s+1)(s+2)` are products; `^` is a power."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the model is longer than the limit of {MAX_LENGTH} characters")
    with np.errstate(all="ignore"):
        term = _Parser(text.translate(_TYPOGRAPHY)).parse()
    return TransferFunction(term.num, term.den, term.delay)


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [(match[0], match.start()) for match in _TOKEN.finditer(text.lower())]
        self._tokens.append(("", len(text)))
        self._next = 0
        self._depth = 0

    def parse(self) -> _Term:
        term = self._sum()
        if self._peek():
            raise self._unexpected("an operator")
        return term

    def _peek(self) -> str:
        return self._tokens[self._next][0]

    def _accept(self, *tokens: str) -> str:
        token = self._peek()
        self._next += token in tokens
        return token if token in tokens else ""

    def _error(self, message: str) -> InputError:
        column = self._tokens[self._next][1] + 1
        return InputError(f"in the model {quote(self._text)}, at character {column}: {message}")

    def _unexpected(self, wanted: str) -> InputError:
        token = self._peek()
        hint = "; use a decimal point" if token == "," else ""
        return self._error(f"expected {wanted}, not {quote(token) if token else 'the end'}{hint}")

    def _sum(self) -> _Term:
        left = self._product()
        while sign := self._accept("+", "-"):
            right = self._product() if sign == "+" else self._product().negated()
            if left.delay != right.delay:
                raise self._error("terms with different delays cannot be added")
            num = np.polyadd(np.polymul(left.num, right.den), np.polymul(right.num, left.den))
            left = _Term(num, np.polymul(left.den, right.den), left.delay)
        return left

    def _product(self) -> _Term:
        term = self._juxtaposed()
        while operator := self._accept("*", "/"):
            factor = self._juxtaposed()
            term = term.times(factor if operator == "*" else factor.inverse())
        return term

    def _juxtaposed(self) -> _Term:
        """A product without signs binds tighter than division: 1/s(s+1) is 1/(s(s+1))."""
        negative = self._accept("+", "-") == "-"
        term = self._power()
        while self._peek() in ("s", "(", "exp", "e"):
            term = term.times(self._power())
        return term.negated() if negative else term

    def _power(self) -> _Term:
        base = self._atom()
        if not self._accept("^", "**"):
            return base
        exponent = self._peek()
        if not re.fullmatch("[0-9]+", exponent):
            raise self._unexpected("a whole power")
        if int(exponent) * max(len(base.num) - 1, len(base.den) - 1, 1) > MAX_ORDER:
            raise self._error(f"the order is above the limit of {MAX_ORDER}")
        self._next += 1
        term = _Term(_ONE)
        for _ in range(int(exponent)):
            term = term.times(base)
        return term

    def _atom(self) -> _Term:
        token = self._peek()
        if re.match(r"\.?[0-9]", token):
            self._next += 1
            return _Term(np.array([float(token)]))
        if self._accept("s"):
            return _Term(np.array([1.0, 0.0]))
        if self._accept("exp"):
            return self._delay(self._bracketed())
        if self._accept("e"):
            if not self._accept("^", "**"):
                raise self._unexpected("'^', as in e^(-2s)")
            return self._delay(self._bracketed())
        if token == "(":
            return self._bracketed()
        raise self._unexpected("a number, s, exp or '('")

    def _bracketed(self) -> _Term:
        if not self._accept("("):
            raise self._unexpected("'('")
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self._error(f"brackets are nested deeper than the limit of {MAX_NESTING}")
        term = self._sum()
        self._depth -= 1
        if not self._accept(")"):
            raise self._unexpected("')'")
        return term

    def _delay(self, exponent: _Term) -> _Term:
        num = np.trim_zeros(exponent.num, "f")
        if exponent.delay or len(exponent.den) > 1 or len(num) not in (0, 2) or num[1:].any():
            raise self._error("a delay is written exp(-2s)")
        return _Term(_ONE, _ONE, -float(num[0] / exponent.den[0]) if len(num) else 0.0)
