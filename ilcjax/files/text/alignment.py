"""Deciding whether each cell of a heading, or of a row of data, stands in its own column.

Cells are counted from the left. So a name with a space in it, an empty cell between spaces or a
lost delimiter moves every later cell into a neighbour's column. The sign is a different number of
cells. Such a difference is accepted only if it can be explained in one way, as by a last column of
remarks or by a channel that ends early. A workbook's cells have addresses, so they never move.

Throughout, `columns` are the positions in which most rows have values.
"""

import itertools
import re
from collections import Counter

from ilcjax.files import clocks
from ilcjax.files.cells import is_missing, is_number, is_stamp
from ilcjax.files.text.rows import Row

_REMARKS = re.compile(
    r"(?:comment|note|remark|event|marker|label|description)s?|kommentar|bemerkung|", re.IGNORECASE
)
_PHRASE = re.compile(r"\S+(?: \S+)*")  # words with single spaces between them
_COMPARED_ROWS = 50  # a heading is compared with this many rows, which bounds the cost


def usual_width(data: list[Row]) -> int:
    """Return the commonest number of cells in a row. A tie goes to the larger."""
    counts = Counter(len(row.cells) for row in data)
    return max(counts, key=lambda width: (counts[width], width))


def regrouped(heading: Row, data: list[Row]) -> Row:
    """Return a heading with its words joined into names, if wider gaps show where each ends."""
    phrases = list(_PHRASE.finditer(heading.text))
    if not heading.spaced or not phrases:
        return heading
    width, names = usual_width(data), [phrase[0].strip('"') for phrase in phrases]
    rows = [row for row in data[:_COMPARED_ROWS] if len(row.cells) == width]
    if len(names) == width - 1 and rows and all(_lines_up(phrases, row, 1) for row in rows):
        return heading._replace(cells=["", *names])  # pandas prints its index without a name
    if len(names) != width or len(heading.cells) == width or width == 1:
        return heading
    gaps = set(_PHRASE.split(heading.text.strip())[1:-1])
    is_parted = all("\t" in gap for gap in gaps) or all(
        _lines_up(phrases, row, 0) or set(re.findall(r"\s+", row.text.strip())) == gaps
        for row in rows
    )
    return heading._replace(cells=names) if is_parted else heading


def _lines_up(phrases: list[re.Match[str]], row: Row, unnamed: int) -> bool:
    """Return whether each phrase is printed above its own cell, past the `unnamed` first ones."""
    cells = list(re.finditer(r"\S+", row.text))
    if len(cells) != len(phrases) + unnamed:
        return False
    if unnamed and cells[0].end() > phrases[0].start():
        return False
    pairs = zip(phrases, cells[unnamed:])
    return all(name.start() < cell.end() and cell.start() < name.end() for name, cell in pairs)


def fits(heading: Row, data: list[Row], columns: list[int]) -> bool:
    """Return whether each of a heading's names surely stands above its own column."""
    if not heading.text:
        return True
    names, width = heading.cells, usual_width(data)
    rows = list(itertools.islice((row for row in data if len(row.cells) == width), _COMPARED_ROWS))
    if len(names) == width:
        return not _is_offset(heading, rows, columns)
    is_filled_at_times = len(names) == max(len(row.cells) for row in data)
    if is_filled_at_times and (not heading.spaced or _ends_are_timed(heading, data)):
        return True
    filled = Counter(map(_filled_width, rows)).most_common(1)[0][0]
    if len(names) >= filled:
        if _filled_width(heading) < filled:  # only a last delimiter makes up the number
            return False
        # A word in the rows might be the remark, and the name too many another's second word.
        has_remarks = filled > columns[-1] + 1 and any(names[filled:])
        is_delimited = len(names) < width
        return is_delimited or (all(map(_may_be_unfilled, names[filled:])) and not has_remarks)
    # The rows have more cells. They may only be words after the last number.
    if _REMARKS.fullmatch(names[-1]):
        return columns[-1] < len(names) - 1
    return columns == list(range(len(names))) and bool(clocks.read(names[:1]).kind)


def _filled_width(row: Row) -> int:
    return max((j + 1 for j, cell in enumerate(row.cells) if cell), default=0)


def _may_be_unfilled(name: str) -> bool:
    """Return whether most rows may end before a column of this name."""
    return bool(_REMARKS.fullmatch(name) or clocks.sample_time_kind(re.split(r"[(\[]", name)[0]))


def _is_offset(heading: Row, rows: list[Row], columns: list[int]) -> bool:
    """Return whether a heading has as many cells as the rows only because two faults cancel."""
    if heading.spaced:  # an index without a name may make up for an empty column
        is_indented = heading.text.startswith(" ") and all(heading.cells) and not heading.comment
        counts = [row.text.split(" ")[0] for row in rows] == list(map(str, range(len(rows))))
        has_index = is_indented and counts and not clocks.read(heading.cells[:1]).kind
        return has_index or _has_two_word_name(heading, rows)
    # Tabs that only align a heading leave a column without a name, and a name without a column.
    has_unnamed = any(j and not heading.cell(j) for j in columns)
    named = (j for j, name in enumerate(heading.cells) if not _may_be_unfilled(name))
    has_unfilled = any(not any(row.cell(j) for row in rows) for j in named)
    return "\t" in heading.text and has_unnamed and has_unfilled


def _has_two_word_name(heading: Row, rows: list[Row]) -> bool:
    """Return whether a single space parts two names, where wider gaps part the columns."""
    if heading.comment or not 1 < phrase_count(heading) < heading.filled_count:
        return False
    words = list(re.finditer(r"\S+", heading.text))
    return all(phrase_count(row) == len(row.cells) and not _lines_up(words, row, 0) for row in rows)


def phrase_count(row: Row) -> int:
    """Return the number of parts of a line that tabs or several spaces separate."""
    return len(_PHRASE.findall(row.text))


def _ends_are_timed(heading: Row, data: list[Row]) -> bool:
    """Return whether rows only get shorter, and the channels' own clocks show which one has ended.

    If a later channel moved into the place of one that ended, the clock there would jump, provided
    that the two clocks differed.
    """
    timed = [j for j, name in enumerate(heading.cells) if clocks.read([name]).kind == "time"]
    for row, following in itertools.pairwise(data):
        if len(following.cells) == len(row.cells):
            continue
        times = [row.cells[j] for j in timed if j < len(row.cells)]
        if len(following.cells) > len(row.cells) or len(following.cells) not in timed:
            return False
        if row.spaced and len(set(times)) < len(times):
            return False
    return True


def ragged_rows(heading: Row | None, data: list[Row], columns: list[int]) -> dict[int, str]:
    """Find the rows of data whose cells may stand in other columns than their own.

    Args:
        heading: A heading that `fits`, if there is one.
        data: The rows of data.
        columns: The positions in which most rows have values.

    Returns:
        A message for each such row, by its number.
    """
    width = usual_width(data)
    odd = [row for row in data if len(row.cells) != width and row.text]
    if not odd or (heading and _ends_are_timed(heading, data)):
        return {}
    named = _filled_width(heading) if heading else 0
    # With delimiters, rows that only get shorter have lost their last channels.
    only_shorten = not data[0].spaced and all(
        len(row.cells) >= len(following.cells) for row, following in itertools.pairwise(data)
    )

    def is_in_place(row: Row) -> bool:
        has_all = all(_holds_value(row.cell(j)) for j in columns)
        if len(row.cells) < width:
            # One short row at the end has as likely lost another cell, or been cut short.
            return has_all or (only_shorten and len(data[-2].cells) < width)
        if _filled_width(row) <= named or (only_shorten and not heading and len(odd) > 1):
            return True
        return has_all and not is_number(row.cell(max(columns[-1] + 1, named)))

    return {
        row.number: f"row {row.number} has {len(row.cells)} cells, but most have {width}, so it is "
        "not certain which column each belongs to"
        for row in odd
        if not is_in_place(row)
    }


def _holds_value(cell: str) -> bool:
    return bool(cell) and (is_number(cell) or is_stamp(cell) or is_missing(cell))
