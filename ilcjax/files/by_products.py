"""The plot that goes beside a file which the user named, and never takes the place of their own.

A plot is stamped with a PNG text chunk `ilcjax`, which holds the stamp's format, 1, and a SHA-256
of the picture, its name and that file's name. So a picture that was edited, renamed, or made for
another file is not taken for this one's plot, and is kept.
"""

import hashlib
import itertools
import os
import re
import struct
import zlib
from pathlib import Path

from ilcjax.files.replacing import alternatives

FORMAT = 1
_END = 12  # the bytes of a PNG file's closing chunk


def plot_beside(output: Path, picture: bytes) -> tuple[Path, bytes]:
    """Choose the name of a file's plot, and stamp it.

    Args:
        output: The file that the plot shows.
        picture: The plot, as PNG.

    Returns:
        The path and the content to write. The path is that of the file's earlier plot, or else its
        own with .png, and with -2, -3, … if that is taken.
    """
    usual = output.with_suffix(".png")
    names = re.compile(rf"{re.escape(usual.stem)}(-\d+)?\.png")
    earlier = (file for file in sorted(usual.parent.glob("*.png")) if names.fullmatch(file.name))
    own = (file for file in earlier if _is_plot_of(output, file))
    vacant = (file for file in alternatives(usual) if not os.path.lexists(file))
    path = next(itertools.chain(own, vacant))
    return path, picture[:-_END] + _stamp(output, path, picture) + picture[-_END:]


def _stamp(output: Path, plot: Path, picture: bytes) -> bytes:
    digest = hashlib.sha256(os.fsencode(f"{output.name}/{plot.name}/") + picture).hexdigest()
    text = f"ilcjax\0{FORMAT} {digest}".encode()
    chunk = b"tEXt" + text
    return struct.pack(">I", len(text)) + chunk + struct.pack(">I", zlib.crc32(chunk))


def _is_plot_of(output: Path, file: Path) -> bool:
    try:
        content = file.read_bytes() if file.is_file() else b""
    except OSError:
        return False
    start = -_END - len(_stamp(output, file, b""))
    return content[start:-_END] == _stamp(output, file, content[:start] + content[-_END:])
