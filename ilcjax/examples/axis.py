"""A simulated machine for the tutorial: a linear motor's axis with friction, under PID control.

    python -m ilcjax.examples.axis jog force.csv log.csv
    python -m ilcjax.examples.axis move force.csv log.csv

Both add the first file's force u, in newtons, to the controller's, at 1 kHz, and log it. `jog` runs
at a steady speed for as long as that file lasts, and logs the position y in metres. `move` makes
the move that is to be learned, and logs its error e. Without a force file, u is zero.

It stands for hardware, so it uses none of ilcjax's mathematics. The noise is seeded by the log's
name: each log has its own, and a command gives the same log each time.
"""

import argparse
import zlib
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.signal

import ilcjax as ilc

DT, HORIZON = 0.001, 600
_MASS = 2.0  # kg
_MODE, _MODE_DAMPING, _MODE_SHARE = 2 * np.pi * 120, 0.03, -0.3
_FRICTION, _SLIP_SPEED = 0.8, 0.005  # N, which is reached at about this speed in m/s
_VISCOUS_FRICTION = 5.0  # N·s/m
_FORCE_NOISE, _ENCODER_NOISE = 0.005, 1e-7  # standard deviations, in N and m
_JOG_SPEED = 0.08  # m/s
_RUN_UP = 500  # samples of a jog before its log starts


def jog(force: np.ndarray, seed: int = 0) -> np.ndarray:
    """Run at a steady speed, at which friction is a constant force.

    Args:
        force: What is added to the controller's force, one value for each sample.
        seed: Picks the noise.

    Returns:
        The position at each sample.
    """
    force = np.concatenate([np.zeros(_RUN_UP), force])
    return _follow(_JOG_SPEED * DT * np.arange(len(force)), force, seed)[_RUN_UP:]


def move(force: np.ndarray, seed: int = 0) -> np.ndarray:
    """Move by 50 mm in 0.3 s, from rest.

    Args:
        force: What is added to the controller's force, with `HORIZON` samples.
        seed: Picks the noise.

    Returns:
        The error at the samples 0 to `HORIZON`, both included.
    """
    share = np.clip((DT * np.arange(HORIZON + 1) - 0.1) / 0.3, 0, 1)
    reference = 0.05 * (10 * share**3 - 15 * share**4 + 6 * share**5)
    return reference - _follow(reference, np.append(force, 0), seed)


def _follow(reference: np.ndarray, force: np.ndarray, seed: int) -> np.ndarray:
    """The encoder's reading as the loop follows the reference."""
    (A, B, C), (numerator, denominator) = _mechanics(), _controller()
    random = np.random.default_rng(seed)
    encoder_noise = random.normal(0, _ENCODER_NOISE, len(force))
    force = force + random.normal(0, _FORCE_NOISE, len(force))
    state, memory = np.zeros(len(A)), np.zeros(len(denominator) - 1)
    position = np.empty(len(force))
    for n in range(len(force)):
        position[n] = C @ state + encoder_noise[n]
        error = [reference[n] - position[n]]
        feedback, memory = scipy.signal.lfilter(numerator, denominator, error, zi=memory)
        friction = _FRICTION * np.tanh(state[1] / _SLIP_SPEED)
        state = A @ state + B * (feedback[0] + force[n] - friction)
    return position


def _mechanics() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, B and C of a mass and one flexible mode, behind a hold. State 1 is the mass's speed."""
    body = [[0, 1], [0, -_VISCOUS_FRICTION / _MASS]]
    mode = [[0, 1], [-(_MODE**2), -2 * _MODE_DAMPING * _MODE]]
    B, C = np.array([[0], [1], [0], [1]]) / _MASS, np.array([[1, 0, _MODE_SHARE, 0]])
    A, B, *_ = scipy.signal.cont2discrete((scipy.linalg.block_diag(body, mode), B, C, 0), DT)
    return A, B[:, 0], C[0]


def _controller() -> tuple[np.ndarray, np.ndarray]:
    """PID with a low-pass filter, for a crossover near 15 Hz."""
    zeros, poles = -2 * np.pi * np.array([2, 5]), -2 * np.pi * np.array([0, 50, 200])
    gain = 5800 * poles[1] * poles[2] / -zeros[1]
    numerator, denominator = scipy.signal.bilinear(gain * np.poly(zeros), np.poly(poles), 1 / DT)
    return numerator, denominator


def main(arguments: list[str] | None = None) -> None:
    """Run the machine once, as the command line says."""
    parser = argparse.ArgumentParser(
        "python -m ilcjax.examples.axis",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("motion", choices=("jog", "move"))
    parser.add_argument("force", nargs="?", type=Path)
    parser.add_argument("log", type=Path)
    given = parser.parse_args(arguments)
    try:
        force = np.zeros(HORIZON)
        if given.force:
            force = ilc.read_signal(given.force, dt=DT, channels=1)[:, 0]
        if given.motion == "move" and len(force) != HORIZON:
            parser.error(f"{given.force}: has {len(force)} rows, but a move needs {HORIZON}")
        run, name = (jog, "y") if given.motion == "jog" else (move, "e")
        log = run(force, zlib.crc32(given.log.name.encode()))
        table = np.c_[DT * np.arange(len(log)), np.pad(force, (0, len(log) - len(force))), log]
        np.savetxt(given.log, table, "%.12g", ",", header=f"t,u,{name}", comments="")
    except (ilc.InputError, OSError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
