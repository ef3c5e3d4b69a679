"""The export layouts of instruments, and the sample time that a file states above its data.

LabVIEW, TwinCAT Scope, dSPACE ControlDesk, Tektronix and Rigol oscilloscopes and ROS do not put a
plain header above their data. Each has a function here, which takes all the rows and the first
non-blank ones, and returns None if the file is not in its layout. Otherwise it removes the metadata
and names the columns. It leaves every other cell in place, so the usual rules still account for it.

Any other file is searched for a setting such as "Sample rate: 500 Hz" or "dt = 0.002", above its
data, beside them or below them.
"""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ilcjax.core.errors import InputError
from ilcjax.files import clocks, sample_times
from ilcjax.files.cells import is_number
from ilcjax.files.table import StatedClock
from ilcjax.files.text.rows import Row

# Metadata are looked for only in this many first and last rows, which bounds the cost.
_HEAD_ROWS, _FOOT_ROWS = 400, 20
# The keys by which instruments give the time step, each with its unit in seconds.
_STEP_KEYS = {"sample interval": 1, "xincrement": 1, "hresolution": 1, "sampletime[ms]": 1e-3}
_TWINCAT_KEY = re.compile(
    r"Name|Symbol\w+|NetId|Port|Index\w+|Data-Type|SampleTime\[ms\]|VariableSize|BitMask|"
    r"(?:Unit ?)?(?:Offset|ScaleFactor)?|(?:Start|End)Time"
)


def stated_clock(row: Row) -> StatedClock | None:
    """Return the sample time in a row that is one setting or a list of settings, if it has one."""
    line = " ".join(filter(None, row.cells))
    if not re.search(r"[a-z]{2}", line, re.IGNORECASE):
        return None
    parts = (line, *row.cells, *re.split(r"[,;] ", line))
    return next(filter(None, map(sample_times.in_setting, parts)), None)


def stated_step(rows: Sequence[Row]) -> StatedClock | None:
    """Return the sample time that any of these rows states."""
    for row in rows:
        unit = _STEP_KEYS.get(row.cell(0).lower().rstrip(": "))
        if unit and (stated := sample_times.in_cells("", row.cell(1), unit)):
            return stated
    return next(filter(None, map(stated_clock, rows)), None)


def stated_under_name(rows: Sequence[Row]) -> StatedClock | None:
    """Return the sample time in rows of metadata that have each value below its name."""
    pairs = (zip(names.cells, values.cells) for names, values in itertools.pairwise(rows))
    settings = (f"{name} {value}" for pair in pairs for name, value in pair)
    return next(filter(None, map(sample_times.in_setting, settings)), None)


def stated_beside(rows: Sequence[Row], columns: list[int]) -> tuple[StatedClock, int] | None:
    """Return a sample time that stands outside the table's columns, and its number's position."""
    inside = set(columns)
    for row in rows[:_HEAD_ROWS]:
        for j in range(1, len(row.cells)):
            if j in inside or not is_number(row.cells[j]):
                continue
            unit = "" if is_number(row.cell(j + 1)) else row.cell(j + 1)
            if stated := sample_times.in_setting(f"{row.cells[j - 1]} {row.cells[j]} {unit}"):
                return stated, j
    return None


class TableRows(NamedTuple):
    """The rows of a table, with what its layout says about them.

    Attributes:
        rows: The rows without the metadata.
        headings: The labels by position, or None if they are to be read from the rows.
        stated: The timing that the metadata give.
        names: The row that the labels come from, which must have a cell for each of the data's.
        stated_by_position: The timing of each channel that has another.
        has_own_lengths: Whether the metadata say that the channels differ in length.
        misfit: A row of names that was not used, as it has too many cells.
    """

    rows: list[Row]
    headings: dict[int, list[str]] | None = None
    stated: StatedClock | None = None
    names: Row | None = None
    stated_by_position: Mapping[int, StatedClock] = {}
    has_own_lengths: bool = False
    misfit: Row | None = None


def recognise(rows: list[Row]) -> TableRows:
    """Return the table's rows, without the metadata of any instrument whose layout they have."""
    head = [row for row in rows[:_HEAD_ROWS] if not row.is_padding]
    if not head:
        return TableRows(rows)
    for layout in (_labview, _twincat, _dspace, _tektronix, _rigol, _ros):
        if found := layout(rows, head):
            return found
    return TableRows(rows, None, stated_step(head + rows[_HEAD_ROWS:][-_FOOT_ROWS:]))


def _labview(rows: list[Row], head: list[Row]) -> TableRows | None:
    """Read an .lvm file, which has a header and then segments that may each have their own.

    Segments are joined only if they have the same channels, and times that show whether they
    continue.
    """
    if head[0].cell(0) != "LabVIEW Measurement":
        return None
    data: list[Row] = []
    names: list[str] = []
    tags: dict[str, Row] = {}
    in_header, is_special = True, False
    for row in rows:
        tag = row.cell(0)
        if tag in ("***Start_Special***", "***End_Special***"):
            is_special = tag == "***Start_Special***"
        elif is_special:
            continue
        elif row.is_padding:
            if not in_header:  # a blank row among the data may be a gap
                data.append(row)
        elif tag == "X_Value":
            if names and (row.cells != names or tags.get("X_Columns", row).cell(1) == "No"):
                raise InputError(
                    f"row {row.number} starts another segment, which has other channels or no "
                    "times to show that it continues the first; save one segment by itself"
                )
            names, in_header = row.cells, False
            tags[tag] = row
        elif tag in ("Channels", "Notes", "Test_Name") or in_header:
            in_header = tag != "***End_of_Header***"
            tags.setdefault(tag, row)
        else:
            data.append(row)
    is_timed = tags["X_Dimension"].cell(1) == "Time" if "X_Dimension" in tags else True
    no_times = "X_Columns" in tags and tags["X_Columns"].cell(1) == "No"
    x_labels = []
    if not no_times:
        x_labels = ["time" if is_timed else tags["X_Dimension"].cell(1)]
    headings = {j: x_labels if name == "X_Value" else [name] for j, name in enumerate(names)}
    if "Comment" in names:
        data = [row._replace(cells=row.cells[: names.index("Comment")]) for row in data]
    if not names:
        return TableRows(data)
    starts, steps, counts = (tags.get(tag, Row(0, [])) for tag in ("X0", "Delta_X", "Samples"))
    channels = [j for j, name in enumerate(names) if name not in ("X_Value", "Comment")]
    timings = {}
    for j in channels if is_timed else []:
        if timing := sample_times.in_cells(starts.cell(j), steps.cell(j)):
            timings[j] = timing._replace(is_default=timing.step == 1)
    stated = next(iter(timings.values()), None)
    if stated and stated.is_default and x_labels:
        x_labels.append(clocks.DEFAULT_STEP)
    others = {}
    for j, timing in timings.items() if stated and names.count("X_Value") == 1 else ():
        # A single column of times belongs to the first channel.
        is_same = timing == stated or (stated and timing.step == stated.step and not no_times)
        if not is_same and (no_times or not timing.is_default):
            others[j] = timing
    has_own_lengths = len({counts.cell(j) for j in channels} - {"", "0"}) > 1
    return TableRows(data, headings, stated, tags["X_Value"], others, has_own_lengths)


def _twincat(rows: list[Row], head: list[Row]) -> TableRows | None:
    """Read a Scope export, which repeats each key above every channel's times, in milliseconds."""
    marks = ("Starttime of export", "StartRecord", "SampleTime[ms]")
    if head[0].cell(0) != "Name" or not any(row.cell(0) in marks for row in head):
        return None
    above = itertools.takewhile(lambda row: not all(map(is_number, row.cells[:2])), head)
    keyed = [row for row in above if row.cell(0) and _TWINCAT_KEY.fullmatch(row.cell(0))]
    if not any(row.cell(0) == "Name" for row in keyed):
        return None
    data = [row for row in rows if row.number > keyed[-1].number]
    names = [row for row in keyed if row.cell(0) == "Name"][-1]
    symbols = next((row for row in keyed if row.cell(0) == "SymbolName"), names)
    # A name may hold the delimiter, which a symbol cannot.
    misfit = None
    if len(names.cells) > len(symbols.cells) and all(symbols.cells):
        misfit, names = names, symbols
    cells = ["time (ms)" if name == names.cell(0) else name for name in names.cells]
    headings = {
        j: [name] if name == cells[0] else list(dict.fromkeys([name, symbols.cell(j)]))
        for j, name in enumerate(cells)
    }
    return TableRows(data, headings, None, names._replace(cells=cells), misfit=misfit)


def _dspace(rows: list[Row], head: list[Row]) -> TableRows | None:
    """Read a ControlDesk export, whose first column names each block of rows. Time comes next."""
    blocks = {row.cell(0): row for row in head}
    if not {"trace_names", "trace_values"} <= set(blocks):
        return None
    starts = [row for row in rows if row.cell(0) == "trace_values"]
    if len(starts) > 1:
        raise InputError(f"row {starts[1].number} starts another raster; export one by itself")
    names = blocks["trace_names"]
    paths, units = (blocks.get(key, Row(0, [])) for key in ("path", "unit"))
    headings = {
        j: trace_labels(names.cell(j), paths.cell(j)) for j in range(2, len(names.cells))
    } | {1: ["time", units.cell(1)]}
    data = [row for row in rows if row.number >= starts[0].number]
    first = starts[0]._replace(cells=["", *starts[0].cells[1:]])
    return TableRows([first, *data[1:]], headings, None, names)


def trace_labels(name: str, path: str) -> list[str]:
    """Return the labels of a dSPACE trace, with the most telling one first.

    Most traces are called In1 or Out1, and for those the block at the end of the path comes first.
    """
    block = path.rpartition("/")[2]
    is_port = bool(re.fullmatch(r"(?:In|Out)\d+|Value", name))
    labels = [block, name] if is_port else [name, block]
    return [label for label in (*labels, f"{path}/{name}" if path else "") if label]


def _tektronix(rows: list[Row], head: list[Row]) -> TableRows | None:
    """Read an export that has three columns of settings before each channel's times and values."""
    first = head[0]
    starts = [j for j, cell in enumerate(first.cells) if cell == "Record Length"]
    if not starts or not all(is_number(first.cell(j + 3)) for j in starts):
        return None
    headings: dict[int, list[str]] = {}
    for count, j in enumerate(starts, 1):
        source = next((row.cell(j + 1) for row in head if row.cell(j) == "Source"), f"CH{count}")
        headings |= {j + 3: ["time"], j + 4: [source]}
    settings = {j + offset for j in starts for offset in range(3)}
    data = [
        row._replace(cells=["" if j in settings else cell for j, cell in enumerate(row.cells)])
        for row in rows
    ]
    return TableRows(data, headings)


def _rigol(rows: list[Row], head: list[Row]) -> TableRows | None:
    """Read an export whose header gives the start and the step, in one of two forms.

    In the first, the headings end in Start and Increment, their values are in the second row, and
    a first column may count samples. In the second, the header holds "t0 = …, tInc = …".
    """
    names = head[0].cells
    if ("Start", "Increment") in itertools.pairwise(names) and len(head) > 1:
        width = names.index("Start")
        stated = sample_times.in_cells(head[1].cell(width), head[1].cell(width + 1))
        if stated is None or not width or is_number(head[1].cell(0)):
            return None
        headings = {j: [name] for j, name in enumerate(names[:width])}
        if head[1].cell(0) == "Sequence":
            headings[0] = ["index"]
        data = [row for row in rows if row.number > head[1].number]
        return TableRows(data, headings, stated, head[0]._replace(cells=names[:width]))
    found = re.search(r"t0 ?= ?([-+.\de]+)s?, ?tInc ?= ?([-+.\de]+)", ",".join(names))
    stated = sample_times.in_cells(found[1], found[2]) if found else None
    if not stated:
        return None
    names = ["" if "=" in name else name for name in names]
    headings = {j: [name] for j, name in enumerate(names) if name}
    data = [row for row in rows if row.number > head[0].number]
    return TableRows(data, headings, stated, head[0]._replace(cells=names))


def _ros(rows: list[Row], head: list[Row]) -> TableRows | None:
    """Read the output of `rostopic echo -p`, whose times are in nanoseconds."""
    names = head[0].cells
    if names[0] != "time" or not head[0].cell(1).startswith("field"):
        return None
    headings = {
        j: [name, "ns"] if j == 0 or name.endswith(".stamp") else [name, name.partition(".")[2]]
        for j, name in enumerate(names)
    }
    return TableRows([row for row in rows if row.number > head[0].number], headings, None, head[0])
