"""Counting the work in the text of a program that XLA has compiled for a GPU."""

import math
import re
from typing import NamedTuple

_HEADING = re.compile(r"(ENTRY )?%([\w.\-]+) .*\{$")
_LINE = re.compile(r"\s*(?:ROOT )?%([\w.\-]+) = (.*?) ([a-z][\w\-]*)\(([^)]*)\)(.*)")
_LAUNCHES = ("fusion", "custom-call", "copy", "fft", "sort", "triangular-solve", "cholesky")
_PARTIAL_READS = ("slice", "dynamic-slice", "gather")


class Work(NamedTuple):
    """Kernels started, and the bytes that they read and write."""

    launches: int = 0
    bytes: int = 0

    def plus(self, other: "Work", times: int = 1) -> "Work":
        return Work(*(own + times * more for own, more in zip(self, other)))


class _Instruction(NamedTuple):
    bytes: int
    kind: str
    operands: list[str]
    settings: str

    def callee(self, key: str) -> str:
        return re.findall(rf"\b{key}=%([\w.\-]+)", self.settings)[0]


class Program:
    def __init__(self, text: str) -> None:
        self.library_calls = sorted(set(re.findall(r'custom_call_target="([^"]+)', text)))
        self._bodies: dict[str, dict[str, _Instruction]] = {}
        for line in text.splitlines():
            if heading := _HEADING.match(line):
                body = self._bodies[heading[2]] = {}
                if heading[1]:
                    self._entry = heading[2]
            elif parts := _LINE.match(line):
                name, shape, kind, operands, settings = parts.groups()
                names = re.findall(r"%([\w.\-]+)", operands)
                body[name] = _Instruction(_bytes(shape), kind, names, settings)

    def work(self, turns: int, name: str | None = None) -> Work:
        """If each loop that stops by its data takes this many turns. Of branches, the least counts.

        A branch that a whole batch shares is there for rare cases.
        """
        body, total = self._bodies[name or self._entry], Work()
        for step in body.values():
            if step.kind == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)"', step.settings)
                each = self.work(turns, step.callee("body"))
                if not known:  # the host counts the other loops' turns by itself
                    each = each.plus(self.work(turns, step.callee("condition")))
                total = total.plus(each, int(known[1]) if known else turns)
            elif step.kind == "conditional":
                branches = re.findall(r"%([\w.\-]+)", step.settings)
                total = total.plus(min(self.work(turns, branch) for branch in branches))
            elif step.kind == "call":
                total = total.plus(self.work(turns, step.callee("to_apply")))
            elif step.kind == "fusion":
                total = total.plus(Work(1, _moved(step, self._bodies[step.callee("calls")])))
            elif step.kind in _LAUNCHES:
                read = sum(body[operand].bytes for operand in step.operands)
                total = total.plus(Work(1, step.bytes + read))
        return total


def _moved(fusion: _Instruction, body: dict[str, _Instruction]) -> int:
    """A kernel reads only the slices that it takes, and writes only those that it changes."""

    def read(name: str) -> int:
        total = 0
        for user_name, user in body.items():
            if name not in user.operands:
                continue
            if user.kind == "bitcast":
                total += read(user_name)
            elif user.kind in _PARTIAL_READS:
                total += user.bytes
            elif user.kind != "dynamic-update-slice" or user.operands[0] != name:
                total += body[name].bytes
        return min(total, body[name].bytes)

    updates = [step for step in body.values() if step.kind == "dynamic-update-slice"]
    untouched = sum(step.bytes - body[step.operands[1]].bytes for step in updates)
    inputs = [name for name, step in body.items() if step.kind == "parameter"]
    return max(fusion.bytes - untouched, 0) + sum(map(read, inputs))


def _bytes(shape: str) -> int:
    """Of a shape such as f64[3,4], or a tuple of them."""
    return sum(
        max(int(bits or 8) // 8, 1) * math.prod(int(size) for size in sizes.split(",") if size)
        for bits, sizes in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
    )
