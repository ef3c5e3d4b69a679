"""Arithmetic in strings. It is parsed by this grammar alone, and never reaches `eval`.

sum     = product (("+" | "-") product)*
product = signed (("*" | "/") signed)*
signed  = ("+" | "-")* atom (("**" | "^") signed)?
atom    = number | name | name "(" sum ("," sum)* ")" | "(" sum ")"
"""

import operator
import re
from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ilcjax.core import size_limits
from ilcjax.core.errors import InputError, shorten, suggest
from ilcjax.core.pytrees import is_traced
from ilcjax.files.reading import TYPOGRAPHY
from ilcjax.plants.rational import Rational

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    rf"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|({NAME.pattern})|(\*\*|[-+*/^(),]))"
)
_SIGNS = TYPOGRAPHY | str.maketrans({"×": "*", "·": "*", "⋅": "*", "÷": "/", "²": "^2", "³": "^3"})
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_SAME_NAME = (
    "sin cos tan sinh cosh tanh exp expm1 log log1p log2 log10 sqrt cbrt abs sign floor ceil"
)
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
# Each function's name in NumPy and its number of arguments; None is two or more.
FUNCTIONS: dict[str, tuple[str, int | None]] = {
    **{name: (name, 1) for name in (*_SAME_NAME.split(), "round", "sinc")},
    **{prefix + name: ("arc" + name, 1) for name in _INVERSES for prefix in ("a", "arc")},
    **dict.fromkeys(("step", "heaviside"), ("heaviside", 1)),
    **dict.fromkeys(("atan2", "arctan2"), ("arctan2", 2)),
    **dict.fromkeys(("min", "minimum"), ("minimum", None)),
    **dict.fromkeys(("max", "maximum"), ("maximum", None)),
    "ln": ("log", 1),
    "pow": ("power", 2),
    "mod": ("mod", 2),
    "hypot": ("hypot", 2),
    "clip": ("clip", 3),
}


class Expression:
    def __init__(self, text: str, known: Collection[str]) -> None:
        size_limits.require_within(
            len(text), size_limits.EXPRESSION_LENGTH, "the expression's length"
        )
        self.text, self.names = text, set[str]()
        self._known, self._tokens = known, self._tokenise(text.translate(_SIGNS).strip())
        self._tree = self._chain("+-", 0)
        if self._tokens:
            hint = "; write * to multiply" if self._tokens[-1] not in (")", ",") else ""
            raise self._fault(f"unexpected {shorten(self._tokens[-1])}{hint}")

    def __call__(self, values: Mapping[str, Any]) -> Any:
        with np.errstate(all="ignore"):
            value = _evaluate(self._tree, values)
        if isinstance(value, np.floating) and not np.isfinite(value):
            raise self._fault("evaluates to NaN or infinity")
        return value

    def _fault(self, cause: str) -> InputError:
        return InputError(f"{cause}, in the expression {shorten(self.text)}")

    def _tokenise(self, text: str) -> list[Any]:
        """Last token first."""
        tokens, position = [], 0
        while position < len(text):
            match = _TOKEN.match(text, position)
            if not match:
                stranger = text[position:].lstrip()[0]
                raise self._fault(f"only arithmetic is allowed, not {stranger!r}")
            tokens.append(float(match[1]) if match[1] else match[2] or match[3])
            position = match.end()
        return tokens[::-1]

    def _take(self, *wanted: str) -> Any:
        return self._tokens.pop() if self._tokens and self._tokens[-1] in wanted else None

    def _chain(self, symbols: str, depth: int) -> Any:
        def operand() -> Any:
            return self._chain("*/", depth) if symbols == "+-" else self._signed(depth)

        first, rest = operand(), []
        while symbol := self._take(*symbols):
            rest.append((symbol, operand()))
        return ("chain", first, rest) if rest else first

    def _signed(self, depth: int) -> Any:
        size_limits.require_within(depth, size_limits.EXPRESSION_DEPTH, "the expression's nesting")
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign == "-"
        tree = self._atom(depth + 1)
        if self._take("**", "^"):
            tree = ("power", tree, self._signed(depth + 1))
        return ("negative", tree) if negative else tree

    def _atom(self, depth: int) -> Any:
        if not self._tokens:
            raise self._fault("a value is missing at the end")
        token = self._tokens.pop()
        if isinstance(token, float):
            return ("number", token)
        if token == "(":
            return self._closed(self._chain("+-", depth))
        if not NAME.fullmatch(token):
            raise self._fault(f"unexpected '{token}'")
        if self._take("("):
            return self._call(token, depth)
        if token in self._known:
            self.names.add(token)
            return ("name", token)
        if token in ("pi", "π"):
            return ("number", np.pi)
        raise self._unknown("name", token, [*self._known, "pi"])

    def _call(self, name: str, depth: int) -> Any:
        if name not in FUNCTIONS:
            if name in self._known:
                raise self._fault(f"'{name}' is not a function; write * to multiply")
            raise self._unknown("function", name, FUNCTIONS)
        arguments = [self._chain("+-", depth)]
        while self._take(","):
            arguments.append(self._chain("+-", depth))
        function, count = FUNCTIONS[name]
        if len(arguments) != (count or max(len(arguments), 2)):
            raise self._fault(
                f"{name} takes {count or '2 or more'} arguments, not {len(arguments)}"
            )
        return self._closed(("call", function, arguments))

    def _closed(self, tree: Any) -> Any:
        if not self._take(")"):
            raise self._fault("a ')' is missing")
        return tree

    def _unknown(self, kind: str, name: str, known: Any) -> InputError:
        return InputError(
            f"{self._fault(f'unknown {kind} {shorten(name)}')}; {suggest(name, known)}"
        )


def _evaluate(tree: Any, values: Mapping[str, Any]) -> Any:
    """Constants stay in NumPy, so that zeros and whole numbers are still known under a trace."""
    match tree:
        case ("number", number):
            return np.float64(number)
        case ("name", name):
            value = values[name]
            return value if is_traced(value) or isinstance(value, Rational) else np.float64(value)
        case ("negative", inner):
            return -_evaluate(inner, values)
        case ("chain", first, rest):
            total = _evaluate(first, values)
            for symbol, term in rest:
                total = _OPERATORS[symbol](total, _evaluate(term, values))
            return total
        case ("power", base, exponent):
            return _power(_evaluate(base, values), _evaluate(exponent, values))
    _, name, trees = tree
    arguments = [_evaluate(argument, values) for argument in trees]
    if any(isinstance(argument, Rational) for argument in arguments):
        raise InputError(
            f"must be rational in s or z, which {name}(…) is not; for a delay use `delay`"
        )
    function = getattr(jnp if is_traced(arguments) else np, name)
    if name in ("minimum", "maximum"):
        while len(arguments) > 2:
            arguments.append(function(arguments.pop(), arguments.pop()))
    return function(*arguments, 1.0) if name == "heaviside" else function(*arguments)


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Rational):
        raise InputError("must be rational in s or z, which cannot be in an exponent")
    if (
        is_traced(base)
        and isinstance(exponent, np.floating)
        and exponent % 1 == 0
        and abs(exponent) < 99
    ):
        return base ** int(exponent)  # its derivative is finite for a negative base too
    return base**exponent
