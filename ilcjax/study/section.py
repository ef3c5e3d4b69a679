"""One table of a study file: checking its keys, and reading each as what it must be."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from ilcjax.core.errors import InputError, located, require_choice, shorten, suggest
from ilcjax.core.pytrees import is_traced
from ilcjax.files.reading import read_bytes
from ilcjax.files.signals import SignalFile
from ilcjax.study.expression import Expression

Scope = dict[str, Any]
Maker = Callable[[Scope], Any]

_TIME = frozenset("nt")


@dataclasses.dataclass
class Source:
    """What the tables of one study share. `files` gathers the hash of each data file."""

    folder: Path
    names: list[str]
    dt: float | None = None
    files: dict[str, str] = dataclasses.field(default_factory=dict)
    paths: list[Path] = dataclasses.field(default_factory=list)

    def read(self, name: str) -> tuple[Path, bytes]:
        path = self.folder / name
        if "\\" in name and not path.exists():
            path = self.folder / name.replace("\\", "/")
        content = read_bytes(path)
        self.files[name] = hashlib.sha256(content).hexdigest()
        self.paths.append(path)
        return path, content


class Section:
    """`used` lists the parameters that its expressions name, in the order read."""

    def __init__(self, table: Any, path: str, source: Source) -> None:
        if not isinstance(table, dict):
            raise InputError(f"must be a table, not {shorten(table)}", path)
        self.table, self.path, self.source = table, path, source
        self.used: list[str] = []

    def __contains__(self, key: str) -> bool:
        return key in self.table

    def key(self, name: str) -> str:
        return f"{self.path}.{name}" if self.path else name

    def child(self, name: str) -> "Section":
        return Section(self.table.get(name, {}), self.key(name), self.source)

    def allow(self, keys: Iterable[str]) -> "Section":
        known = list(keys)
        for name in self.table:
            if name not in known:
                raise InputError(f"unknown key; {suggest(name, known)}", self.key(name))
        return self

    def require(self, *names: str) -> None:
        for name in names:
            if name not in self.table:
                raise InputError("is missing", self.key(name))

    def typed(self, name: str, kind: type, default: Any = None) -> Any:
        value = self.table.get(name, default)
        if name in self.table and not isinstance(value, kind):
            words = {bool: "true or false", str: "text in quotes", list: "a list"}[kind]
            raise InputError(f"must be {words}, not {shorten(value)}", self.key(name))
        return value

    def choice(self, name: str, options: Iterable[str], default: str | None = None) -> str:
        known = list(options)
        if name not in self.table and default is None:
            raise InputError(f"is missing; expected one of {', '.join(known)}", self.key(name))
        return require_choice(self.table.get(name, default), known, self.key(name))

    def constant(self, name: str, default: Any = None) -> Any:
        """Numbers, which may be written as expressions without names."""
        if name not in self.table:
            return default
        with located(self.key(name)):
            return _nested(
                lambda leaf: leaf({}).item() if callable(leaf) else leaf, self._parsed(name, [])
            )

    def entries(self, name: str, extra: Iterable[str] = ()) -> Maker:
        """Nested lists, entry by entry, that cannot vary with time."""
        with located(self.key(name)):
            tree = self._parsed(name, [*extra, *self.source.names, *_TIME])
            if any(leaf.names & _TIME for leaf in _expressions(tree)):
                raise InputError("cannot depend on n or t")

        def make(scope: Scope) -> Any:
            with located(name):
                return _nested(lambda leaf: leaf(scope) if callable(leaf) else leaf, tree)

        return make

    def array(self, name: str) -> Maker:
        """A number or a matrix; or a function of n, if it names n or t."""
        with located(self.key(name)):
            tree = self._parsed(name, [*self.source.names, *_TIME])
            return self._array_maker(tree, name)

    def pair(self, name: str) -> Maker:
        """[low, high], in which infinity is allowed."""
        with located(self.key(name)):
            if not isinstance(self.table[name], list) or len(self.table[name]) != 2:
                raise InputError("must be [low, high]")
            sides = self._parsed(name, [*self.source.names, *_TIME], finite=False)
            makers = [self._array_maker(side, name) for side in sides]
        return lambda scope: tuple(make(scope) for make in makers)

    def signal_file(self, *usual_names: str) -> SignalFile:
        self.require("file")
        columns = self.table.get("columns")
        columns = [columns] if isinstance(columns, str | int) else self.typed("columns", list)
        if columns == [] or not all(type(entry) in (str, int) for entry in columns or ()):
            raise InputError("must list names, or positions counted from 0", self.key("columns"))
        name, sheet = self.typed("file", str), self.typed("sheet", str)
        with located(self.key("file")):
            path, content = self.source.read(name)
        return SignalFile(str(path), content, self.source.dt or 1.0, columns, sheet, usual_names)

    def _parsed(self, name: str, known: list[str], finite: bool = True) -> Any:
        def parse(leaf: Any) -> Any:
            if isinstance(leaf, str):
                expression = Expression(leaf, known)
                self.used += [name for name in self.source.names if name in expression.names]
                return expression
            if isinstance(leaf, bool) or not isinstance(leaf, int | float):
                raise InputError(f"must hold numbers or expressions, not {shorten(leaf)}")
            if leaf != leaf or (
                abs(leaf) > np.finfo(float).max.item() and (finite or type(leaf) is int)
            ):
                raise InputError("contains NaN or infinity")
            return leaf

        return _nested(parse, self.table[name])

    def _array_maker(self, tree: Any, name: str) -> Maker:
        try:
            base = np.array(_nested(lambda leaf: 0.0 if callable(leaf) else leaf, tree), float)
        except ValueError:
            raise InputError("has a wrong shape: its rows differ in length") from None
        leaves = _leaves(tree)
        places = [index for index, leaf in enumerate(leaves) if callable(leaf)]
        dt = self.source.dt or 1.0

        def make(scope: Scope) -> Any:
            with located(name):
                values = [leaves[index](scope) for index in places]
            flat: list[Any] = base.ravel().tolist()
            if is_traced(values) and base.size > 16:
                return (
                    jnp.asarray(flat)
                    .at[np.array(places)]
                    .set(jnp.array(values))
                    .reshape(base.shape)
                )
            for index, value in zip(places, values):
                flat[index] = value
            return (jnp if is_traced(values) else np).asarray(flat).reshape(base.shape)

        if any(leaf.names & _TIME for leaf in _expressions(tree)):
            return lambda scope: lambda n: make(scope | {"n": n, "t": n * dt})
        return make


def _nested(function: Callable[[Any], Any], tree: Any, depth: int = 0) -> Any:
    if not isinstance(tree, list):
        return function(tree)
    if depth > 2:
        raise InputError("has a wrong shape: its lists are nested too deeply")
    return [_nested(function, entry, depth + 1) for entry in tree]


def _leaves(tree: Any) -> list[Any]:
    return [leaf for entry in tree for leaf in _leaves(entry)] if isinstance(tree, list) else [tree]


def _expressions(tree: Any) -> list[Expression]:
    return [leaf for leaf in _leaves(tree) if isinstance(leaf, Expression)]
