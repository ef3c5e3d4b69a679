"""One table of a study file: checking its keys, and reading each value as the kind it must be.

A study is read once, but its problem is built for many values of the parameters. So a key that may
hold expressions is read into a *maker*: a function from a *scope*, the parameters' values by name,
to the key's value. Mistakes of syntax are reported on reading, before any maker is called.

Reading also records which names each key uses. That tells the study's gains from its plant's
parameters, and finds the parameters that nothing reads.
"""

import dataclasses
import hashlib
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias, TypeVar, cast, overload

import jax.numpy as jnp
import numpy as np

from ilcjax.core.aliases import Limits, Numbers, NumericArray, Scalar, Setting
from ilcjax.core.errors import InputError, located, require_choice, shorten, suggest
from ilcjax.core.pytrees import is_traced
from ilcjax.files.models import Model, read_model
from ilcjax.files.reading import read_bytes
from ilcjax.files.signals import SignalFile
from ilcjax.study.expression import Expression, Value
from ilcjax.study.syntax import require_no_escapes

T = TypeVar("T")

Scope: TypeAlias = dict[str, Value]
"""The value of each name that an expression may use."""

Maker: TypeAlias = Callable[[Scope], T]
"""A key or a table that has been read, as a function of the parameters."""

Constant: TypeAlias = float | list["Constant"]
"""A number, or nested lists of numbers."""

_Leaf: TypeAlias = float | Expression
_Tree: TypeAlias = _Leaf | list["_Tree"]  # a key's value, with its strings parsed

_TIME = frozenset("nt")  # the names of the sample index and of time
# Up to this size a traced matrix is built entry by entry. Beyond it that is slow to compile, so the
# traced entries are put into a constant matrix.
_SMALL_MATRIX = 16
_MAX_DIMENSIONS = 3  # the most that a key can have: one matrix for each step
_KINDS: dict[type, str] = {bool: "true or false", str: "text in quotes", list: "a list"}


@dataclasses.dataclass
class StudyContext:
    """What the tables of one study share.

    Attributes:
        folder: Where the study file is. Data files are named relative to it.
        names: What an expression may name, apart from n and t.
        dt: The study's sample time, once it is known.
        files: The hash of each data file read so far, by the name that the study gives it.
        paths: Where those files are.
        models: The model files among them, parsed.
        uses: The names in each key's expressions, by the key's full name, in the order read.
        warnings: The warnings so far. Each starts with its key.
    """

    folder: Path
    names: list[str]
    dt: float | None = None
    files: dict[str, str] = dataclasses.field(default_factory=dict)
    paths: list[Path] = dataclasses.field(default_factory=list)
    models: dict[str, Model] = dataclasses.field(default_factory=dict)
    uses: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def warn(self, key: str, message: str) -> None:
        self.warnings.append(f"{key}: {message}")

    def read(self, name: str) -> tuple[Path, bytes]:
        """Return a data file's path and content, and record its hash."""
        require_no_escapes(name)
        path = self.folder / name
        if "\\" in name and not path.exists():  # the study was written on Windows
            path = self.folder / name.replace("\\", "/")
        content = read_bytes(path)
        self.files[name] = hashlib.sha256(content).hexdigest()
        self.paths.append(path)
        return path, content

    def model(self, name: str) -> Model:
        """Return a parsed model file. It is read only once, however often it is asked for."""
        if name not in self.models:
            path, content = self.read(name)
            with located(file=str(path)):
                self.models[name] = read_model(content, path.suffix)
        return self.models[name]


class Section:
    """One table, with a method for each kind of value that a key can hold.

    Attributes:
        table: The table as TOML gave it.
        path: Its dotted name, such as "task.reference", for messages.
        context: What it shares with the study's other tables.
    """

    def __init__(self, table: object, path: str, context: StudyContext) -> None:
        if not isinstance(table, dict):
            raise InputError(f"must be a table, not {shorten(table)}", path)
        self.table: dict[str, object] = table
        self.path, self.context = path, context

    def __contains__(self, key: str) -> bool:
        return key in self.table

    @property
    def used(self) -> list[str]:
        """The names in the expressions of this table and its subtables, in the order read."""
        uses = self.context.uses
        names = []
        for key in uses:
            if _is_within(key, self.path):
                names += uses[key]
        return names

    def ignore(self, name: str, why: str) -> None:
        """Warn that a key, if it is given, has no effect, and forget the names that it uses."""
        if name not in self.table:
            return
        context, ignored = self.context, self.key(name)
        context.warn(ignored, f"has no effect, as {why}")
        context.uses = {key: v for key, v in context.uses.items() if not _is_within(key, ignored)}

    @contextmanager
    def keeping_warnings(self) -> Iterator[None]:
        """Collect each `UserWarning` raised inside as a study warning, under this table's name."""
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", UserWarning)
            yield
        for warning in raised:
            if warning.category is UserWarning:
                self.context.warn(self.path, str(warning.message))
            else:
                warnings.warn(warning.message, stacklevel=1)

    def key(self, name: str) -> str:
        """A key's full name, for messages."""
        return f"{self.path}.{name}" if self.path else name

    def child(self, name: str) -> "Section":
        """Return a subtable, which is empty if the study does not have it."""
        return Section(self.table.get(name, {}), self.key(name), self.context)

    def allow(self, keys: Iterable[str]) -> "Section":
        """Refuse any key but these, and return the section."""
        known = list(keys)
        for name in self.table:
            if name not in known:
                raise InputError(f"unknown key; {suggest(name, known)}", self.key(name))
        return self

    def require(self, *names: str) -> None:
        """Refuse a table that lacks any of these keys."""
        for name in names:
            if name not in self.table:
                raise InputError("is missing", self.key(name))

    @overload
    def typed(self, name: str, kind: type[T]) -> T | None: ...

    @overload
    def typed(self, name: str, kind: type[T], default: T) -> T: ...

    def typed(self, name: str, kind: type[T], default: T | None = None) -> T | None:
        """Read a bool, a str or a list, as it was written."""
        if name not in self.table:
            return default
        value = self.table[name]
        if not isinstance(value, kind):
            raise InputError(f"must be {_KINDS[kind]}, not {shorten(value)}", self.key(name))
        return value

    def choice(self, name: str, options: Iterable[str], default: str | None = None) -> str:
        """Read one of several words. Without a default, the key is required."""
        known = list(options)
        if name not in self.table and default is None:
            raise InputError(f"is missing; expected one of {', '.join(known)}", self.key(name))
        return require_choice(self.table.get(name, default), known, self.key(name))

    def constant(self, name: str, default: float | None = None) -> Constant | None:
        """Read numbers, which may be written as expressions without names."""
        if name not in self.table:
            return default
        with located(self.key(name)):
            return cast(Constant, _evaluated(self._parsed(name, []), Expression.constant))

    def entries(self, name: str, extra: Iterable[str] = ()) -> Maker[Numbers]:
        """Read a number or nested lists, which may use the `extra` names too, but not n or t.

        The lists are not made an array, so that a constant entry stays known beside a traced one.
        """
        with located(self.key(name)):
            tree = self._parsed(name, [*extra, *self.context.names, *_TIME])
            if any(leaf.names & _TIME for leaf in _expressions(tree)):
                raise InputError("cannot depend on n or t")

        def make(scope: Scope) -> Numbers:
            with located(name):
                return cast(Numbers, _evaluated(tree, lambda expression: expression(scope)))

        return make

    def array(self, name: str) -> Maker[Setting]:
        """Read a number or a matrix. If it names n or t, its value is a function of n."""
        with located(self.key(name)):
            tree = self._parsed(name, [*self.context.names, *_TIME])
            return self._array_maker(tree, name)

    def pair(self, name: str) -> Maker[Limits]:
        """Read [low, high], each as for `array`, but with infinity allowed."""
        with located(self.key(name)):
            given = self.table[name]
            if not isinstance(given, list) or len(given) != 2:
                raise InputError("must be [low, high]")
            sides = self._parsed(name, [*self.context.names, *_TIME], finite=False)
            makers = [self._array_maker(side, name) for side in cast(list[_Tree], sides)]
        return lambda scope: tuple(make(scope) for make in makers)

    def functions(self, name: str, words: Iterable[str]) -> Maker[dict[str, Setting | str]]:
        """Read a list whose entries are each one of `words`, or as for `array`, by their text."""
        known = list(words)
        makers: dict[str, Maker[Setting | str]] = {}
        entries = self.typed(name, list, [])
        with located(self.key(name)):
            for entry in entries:
                text = str(entry).replace("'", "").strip()
                if text in makers:
                    raise InputError(f"has {shorten(text)} twice")
                if text in known:
                    makers[text] = constant_maker(text)
                    continue
                # The words are parsed as names, so that a misspelt one is recognised.
                tree = self._tree(name, entry, [*self.context.names, *_TIME, *known])
                for leaf in _expressions(tree):
                    inside = sorted(leaf.names.intersection(known).difference(self.context.names))
                    if inside:
                        raise InputError(f"'{inside[0]}' must stand alone, not in {shorten(text)}")
                makers[text] = self._array_maker(tree, name)
        return lambda scope: make_all(makers, scope)

    def columns(self) -> list[str | int] | None:
        """Read the key `columns`, which chooses those of a file."""
        given = self.table.get("columns")
        columns = [given] if isinstance(given, str | int) else self.typed("columns", list)
        if columns == [] or not all(type(entry) in (str, int) for entry in columns or ()):
            raise InputError("must list names, or positions counted from 0", self.key("columns"))
        return columns

    def signal_file(self, *usual_names: str) -> SignalFile:
        """Read the file that the keys `file`, `columns` and `sheet` name.

        Without `columns`, the signal is looked for under the headings `usual_names`.
        """
        self.require("file")
        columns = self.columns()
        name, sheet = self.typed("file", str, ""), self.typed("sheet", str)
        with located(self.key("file")):
            path, content = self.context.read(name)
        dt = self.context.dt
        file = SignalFile(str(path), content, dt or 1.0, columns, sheet, usual_names, dt is None)
        file.spelling = {"start": None, "resample": None}  # only a logged error has these keys
        return file

    def _parsed(self, name: str, known: list[str], finite: bool = True) -> _Tree:
        return self._tree(name, self.table[name], known, finite)

    def _tree(self, name: str, value: object, known: list[str], finite: bool = True) -> _Tree:
        """Check a value's numbers, parse its strings, and record the names that the key uses."""
        used = self.context.uses.setdefault(self.key(name), [])

        def parse(leaf: object, depth: int) -> _Tree:
            if isinstance(leaf, list):
                if depth >= _MAX_DIMENSIONS:
                    raise InputError("has a wrong shape: its lists are nested too deeply")
                return [parse(entry, depth + 1) for entry in leaf]
            if isinstance(leaf, str):
                expression = Expression(leaf, known)
                used.extend(one for one in self.context.names if one in expression.names)
                return expression
            if isinstance(leaf, bool) or not isinstance(leaf, int | float):
                raise InputError(f"must hold numbers or expressions, not {shorten(leaf)}")
            # TOML's integers can be too large for a float.
            too_large = abs(leaf) > np.finfo(float).max.item()
            is_allowed_infinity = not finite and isinstance(leaf, float)
            if (too_large and not is_allowed_infinity) or math.isnan(leaf):
                raise InputError("contains NaN or infinity")
            return leaf

        return parse(value, 0)

    def _array_maker(self, tree: _Tree, name: str) -> Maker[Setting]:
        """Return the maker of an array, which evaluates the entries that are expressions."""
        try:
            base = np.array(_evaluated(tree, lambda _: 0.0), float)
        except ValueError:
            raise InputError("has a wrong shape: its rows differ in length") from None
        expressions = _expressions(tree)
        places = [index for index, leaf in enumerate(_leaves(tree)) if isinstance(leaf, Expression)]
        dt = self.context.dt or 1.0

        def make(scope: Scope) -> NumericArray:
            with located(name):
                values = [cast(Scalar, expression(scope)) for expression in expressions]
            flat: list[Scalar] = base.ravel().tolist()
            if is_traced(values) and base.size > _SMALL_MATRIX:
                return (
                    jnp.asarray(flat)
                    .at[np.array(places)]
                    .set(jnp.array(values))
                    .reshape(base.shape)
                )
            for index, value in zip(places, values):
                flat[index] = value
            library = jnp if is_traced(values) else np
            return library.asarray(flat).reshape(base.shape)

        def make_time_varying(scope: Scope) -> Setting:
            return lambda n: make(scope | {"n": n, "t": n * dt})

        if any(expression.names & _TIME for expression in expressions):
            return make_time_varying
        return make


def constant_maker(value: T) -> Maker[T]:
    """Return the maker of a value that depends on no parameter."""
    return lambda _: value


def make_all(makers: Mapping[str, Maker[T]], scope: Scope) -> dict[str, T]:
    """Evaluate each of several named makers."""
    return {name: make(scope) for name, make in makers.items()}


def _is_within(key: str, outer: str) -> bool:
    """Whether a key is this one, or lies in this table. The empty name is the whole study's."""
    return not outer or f"{key}.".startswith(f"{outer}.")


def _evaluated(tree: _Tree, evaluate: Callable[[Expression], Value]) -> object:
    """The same nested lists, with each expression replaced by its value."""
    if isinstance(tree, list):
        return [_evaluated(entry, evaluate) for entry in tree]
    return evaluate(tree) if isinstance(tree, Expression) else tree


def _leaves(tree: _Tree) -> list[_Leaf]:
    """Return the entries in row-major order."""
    if not isinstance(tree, list):
        return [tree]
    return [leaf for entry in tree for leaf in _leaves(entry)]


def _expressions(tree: _Tree) -> list[Expression]:
    return [leaf for leaf in _leaves(tree) if isinstance(leaf, Expression)]
