"""Redraws the papers' figures and writes their region tables, in sweeps/out or a given folder."""

import dataclasses
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import ilcjax as ilc
from ilcjax.cli import main as command

HERE = Path(__file__).parent
REGION_TABLES: dict[str, str | Path] = {
    "li-ruan-gain-plant": "li-ruan-2",
    "li-ruan-gain-horizon": HERE / "gain-horizon.toml",
    "li-ruan-z-domain": HERE / "z-domain.toml",
    "tian-gain1-gain2": "tian",
    "tian-gain-lambda": HERE / "gain-lambda.toml",
    "li-ho-chow-gain": "li-ho-chow-1",
    "li-ho-chow-model-error": "li-ho-chow-2",
}


def sheet(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(4.2 * columns, 3.3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def draw_outputs(ax: Axes, run: ilc.Run, trials: tuple[int, ...], channel: int = 0) -> None:
    history = run.history
    for trial in trials:
        ax.plot((history.reference - history.errors[trial])[:, channel], label=f"trial {trial}")
    ax.plot(history.reference[:, channel], "k--", label="reference")
    ax.set(xlabel="sample", ylabel="output")
    ax.legend(fontsize=8)


def li_ruan_spectra(horizons: Sequence[int] = range(10, 81, 10)) -> Figure:
    """The spectra are drawn at N = 20, as in the paper, so that must be among the horizons."""
    figure, axes = sheet(2, 2)
    u = np.random.default_rng(0).uniform(size=max(horizons))
    for case, (left, right) in enumerate(axes, 1):
        plant = ilc.load_study(f"li-ruan-case-{case}").problem().plant

        @jax.jit
        def both(G: ilc.operators.Operator) -> tuple[jax.Array, jax.Array]:
            U = ilc.dft.spectrum(u[: G.shape[0]])
            return ilc.dft.exact(G, U), ilc.dft.approximate(G, U)

        spectra = {N: np.array(both(ilc.lift(plant, N))) for N in horizons}
        left.plot(np.abs(spectra[20][0]), "o-", label="exact: G Q⁻¹ U")
        left.plot(np.abs(spectra[20][1]), "s--", label="usual: G₁(m) U(m)")
        left.set(title=f"Case {case}, N = 20", xlabel="m", ylabel="|Y(m)|", yscale="log")
        left.legend()
        right.semilogy(horizons, [np.linalg.norm(a - b) for a, b in spectra.values()], "o-")
        right.set(title=f"Case {case}: the gap between them", xlabel="N", ylabel="2-norm")
    return figure


def li_ruan_examples(examples: Sequence[int] = (1, 2), powers: int = 100) -> Figure:
    figure, axes = sheet(len(examples), 4)
    for example, row in zip(examples, axes):
        gains = {1: (1, 100), 2: (5.6, 20)}[example]
        study = ilc.load_study(f"li-ruan-{example}")
        run = ilc.run(study.problem(), ["rho"])
        draw_outputs(row[0], run, (2, 5, study.problem().trials))
        row[0].set_title(f"Example {example}, gain {gains[0]}")
        ilc.plot_errors(run, ax=row[1])
        ilc.plot_spectra(run, ax=row[2])
        for gain in gains:
            row[3].semilogy(
                ilc.power_norms(ilc.iteration_map(study.problem(gain=gain)), powers),
                label=f"gain {gain}",
            )
        row[3].set(xlabel="k", ylabel="‖Mᵏ‖₂")
        row[3].legend()
    return figure


def tian(lengths: Sequence[int] = (10, 20, 50, 100)) -> Figure:
    figure, ((first, second, errors),) = sheet(1, 3)
    problem = ilc.load_study("tian").problem()
    run = ilc.run(problem, ["rho"])
    for channel, ax in enumerate((first, second)):
        draw_outputs(ax, run, (12, 15, 30), channel)
        ax.set(title="T = 20", ylabel=("x₁(i + 1)", "x₂(i)")[channel], xlabel="i")
    for T in lengths:
        history = ilc.run(dataclasses.replace(problem, horizon=T + 1, trials=120), ["rho"]).history
        errors.semilogy(np.maximum(history.error_max, 1e-16), label=f"T = {T}")
    errors.set(xlabel="trial", ylabel="largest state error")
    errors.legend()
    return figure


def li_ho_chow() -> Figure:
    figure, axes = sheet(2, 3)
    second = ilc.load_study("li-ho-chow-2")
    problems = {
        "Example 1": ilc.load_study("li-ho-chow-1").problem(),
        "Example 2, estimated model": second.problem(mismatch=1),
    }
    for (title, problem), row in zip(problems.items(), axes):
        run = ilc.run(problem, ["rho"])
        draw_outputs(row[0], run, (1, 2, 3))
        row[0].set_title(title)
        row[1].semilogy(run.history.error_norm**2, "o-")
        row[1].set(xlabel="trial", ylabel="total squared error")
    draw_outputs(axes[1, 2], ilc.run(second.problem(), ["rho"]), (0, 1))
    axes[1, 2].set_title("Example 2, exact model")
    draw_identification(axes[0, 2])
    return figure


def draw_identification(ax: Axes) -> None:
    """x(t+1) = 0.5·u(t)·x(t) + (2 + u(t))·θ(t), with θ to be found from u and y = x."""
    u, theta = np.cos(np.arange(100) / 3), 1 + np.sin(np.arange(100) / 8)
    x = [0.0]
    for now, parameter in zip(u, theta):
        x.append(0.5 * now * x[-1] + (2 + now) * parameter)
    found = ilc.roesser.identify(lambda u, t: 0.5 * u, lambda u, t: 2 + u, jnp.ones(1), u, x[1:])
    ax.plot(theta, "k--", label="true")
    ax.plot(found.theta, ".", label="identified")
    ax.set(
        title=f"Identification: off by {np.abs(found.theta[:, 0] - theta).max():.0e}",
        xlabel="t",
        ylabel="θ(t)",
    )
    ax.legend()


FIGURES: dict[str, Callable[[], Figure]] = {
    "li-ruan-spectra": li_ruan_spectra,
    "li-ruan-examples": li_ruan_examples,
    "tian": tian,
    "li-ho-chow": li_ho_chow,
}


def main(
    output: Path,
    figures: Mapping[str, Callable[[], Figure]] = FIGURES,
    tables: Mapping[str, str | Path] = REGION_TABLES,
) -> int:
    output.mkdir(parents=True, exist_ok=True)
    with jax.enable_x64(True):
        for name, draw in figures.items():
            draw().savefig(output / f"{name}.png", dpi=110)
    return max(
        command(["sweep", str(study), "-o", str(output / name), "--overwrite"])
        for name, study in tables.items()
    )


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]) if len(sys.argv) > 1 else HERE / "out"))
