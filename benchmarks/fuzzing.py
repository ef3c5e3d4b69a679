"""Mutated text files, which each parser must read or else refuse with an `InputError`.

    python -m benchmarks.fuzzing --seconds 180 --seed 0

The samples are the tests' logs, and a few responses and bands. It prints each distinct fault with
the shortest input found for it, and exits with 1 if there is any. The caps on memory and on the
time for one input need Linux or macOS.
"""

import argparse
import random
import re
import resource
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.files.bands import read_band
from ilcjax.files.responses import read_response
from ilcjax.files.selection import Cut
from ilcjax.files.signals import SignalFile, logged_sample_time

_MEMORY_BYTES = 4 << 30
_SECONDS_EACH = 3.0  # of CPU; a sample takes milliseconds
_SAMPLE_LINES = 36  # enough for any header and a few rows, and fewer lines give more tries
_LOGS = Path(__file__).parents[1] / "tests" / "logs"
_SIGNALS = [
    b"t\td\ty\n0\t\t5\n0.001\t\t3\n0.002\t\t8\n0.003\t\t1\n",
    b"# Ts = 1 ms\n   y  Set Pos\n0  5        2\n1  3        9\n2  8        4\n",
    b"u,y,Ts\n1,5,0.001\n4,3,\n2,8,\n7,1,\n",
    b"t,y\n" + b"".join(b"%.3f,%d\n" % (n / 3000, n % 7) for n in range(35)),
    b"const double u[3] = {0.5, 0.3, -0.1};\n",
    b"y = [1 2; 3 4; 5 6]\n",
]
_RESPONSES = [
    b"Frequency (Hz),Real,Imag,Std\n1,2,-0.1,0.01\n2,1.9,-0.3,0.01\n4,1.5,-0.6,0.02\n8,1,-1,0.02\n",
    b"f (kHz);Gain (dB);Phase (deg);Coherence\n0,1;6;-3;0,99\n0,2;5;-9;0,98\n0,4;2;-40;0,9\n",
    b"omega_rad_s\tRe G11\tIm G11\tRe G12\tIm G12\n1\t2\t0\t1\t0\n2\t1\t-1\t3\t1\n4\t0\t-1\t2\t2\n",
    b"Freq.\tV(out)\n1e1\t(6.0dB,-1.5\xb0)\n1e2\t(3.1dB,-45\xb0)\n1e3\t(-14dB,-84\xb0)\n",
]
_BANDS = [b"frequency_hz,size\n1,0.1\n10,0.2\n100,1.5\n", b"W (dB) f (kHz)\n-20 0.1\n-6 1\n"]
_NUMBERS = "0 -0 1e999 1e-999 1e308 -1e308 5e-324 nan inf 1,234 1.2.3 12:00:00 2026-01-05 ² ٣ ∞"
_WORDS = "t y X Ts fs Name Comment Start Increment sep= dB deg Hz (ms) EOF"
_PIECES = [
    *(bytes([mark]) for mark in b"\t\n\r ,;:|\"'#%()[]{}=.-+eE019\0\xff"),
    *f"{_NUMBERS} {_WORDS}".encode().split(),
    *(300 * mark for mark in (b"9", b"[", b" ")),
]


def mutated(content: bytes, rng: random.Random) -> bytes:
    """Return the content with a few of its lines, words or bytes changed."""
    for _ in range(rng.choice([1, 1, 2, 3, 6])):
        pattern = rng.choice([rb"[^\n]*\n?", rb"[^\s,;]+|[\s,;]", rb"[^\s,;]+|[\s,;]", rb"(?s)."])
        parts = re.findall(pattern, content) or [b""]
        at, piece = rng.randrange(len(parts)), rng.choice(_PIECES)
        content = b"".join(
            rng.choice(
                [
                    parts[:at] + parts[at + 1 :],
                    parts[: at + 1],
                    parts[at:],
                    [*parts[:at], piece, *parts[at:]],
                    [*parts[:at], piece, *parts[at + 1 :]],
                    [*parts[:at], rng.choice(parts), *parts[at:]],
                    [piece if part == parts[at] else part for part in parts],
                ]
            )
        )
    return content


def _signal(content: bytes, seed: int) -> None:
    rng = random.Random(seed)
    choices: list[list[str | int]] = [[], [], ["y"], [1], [1, 2]]
    dt, columns = rng.choice([None, 1e-3]), rng.choice(choices)
    file = SignalFile("log.csv", content, dt, columns, None, rng.choice([(), ("y",)]))
    if rng.random() < 0.3:
        logged_sample_time([file], dt)
    cut = rng.choice([None, None, Cut(0.002), Cut(None, True)]) if file.dt else None
    values = file.log((), rng.choice([None, 1, 2]), cut).values
    assert values.ndim == 2 and values.size and np.isfinite(values).all()


def _response(content: bytes, seed: int) -> None:
    read_response(content, ".csv", None, random.Random(seed).choice([None, None, [0, 1, 2]]))


def _band(content: bytes, seed: int) -> None:
    read_band(content)


def fault(read: Callable[[bytes], None], content: bytes) -> str:
    """Return the type and the place of any error but an `InputError`, or else an empty string."""
    signal.setitimer(signal.ITIMER_VIRTUAL, _SECONDS_EACH)
    try:
        read(content)
    except InputError:
        pass
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        ours = [frame for frame in frames if "ilcjax" in Path(frame.filename).parts] or frames
        return f"{type(error).__name__} at {Path(ours[-1].filename).name}:{ours[-1].lineno}"
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return ""


def _time_out(*_: object) -> None:
    raise TimeoutError


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fuzzing")
    parser.add_argument("--seconds", type=float, default=60, help="of CPU")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    signal.signal(signal.SIGVTALRM, _time_out)
    warnings.simplefilter("ignore", UserWarning)
    warnings.simplefilter("error", RuntimeWarning)  # NumPy's warnings mean nothing to a user
    paths = sorted(path for path in _LOGS.iterdir() if path.suffix in (".csv", ".lvm"))
    logs = [b"".join(path.read_bytes().splitlines(True)[:_SAMPLE_LINES]) for path in paths]
    parsers = [(_signal, logs), (_signal, _SIGNALS), (_response, _RESPONSES), (_band, _BANDS)]
    rng, end = random.Random(arguments.seed), time.process_time() + arguments.seconds
    found: dict[str, tuple[bytes, int]] = {}
    tries = 0
    while time.process_time() < end:
        parse, samples = rng.choice(parsers)
        content, tries = mutated(rng.choice(samples), rng), tries + 1
        place = fault(partial(parse, seed=tries), content)
        if place and (place not in found or len(content) < len(found[place][0])):
            found[place] = content, tries
    for place, (content, seed) in found.items():
        print(f"{place}, with the options of seed {seed}: {content!r}")
    print(f"{len(found)} faults in {tries} inputs")
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
