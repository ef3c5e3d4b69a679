"""Redraws the papers' figures and writes their region tables, in sweeps/out or a given folder."""

import dataclasses
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import ilcjax as ilc
from ilcjax.cli import main as command

HERE = Path(__file__).parent
REGION_TABLES = {
    "li-ruan-gain-plant": "li-ruan-2",
    "li-ruan-gain-horizon": HERE / "gain-horizon.toml",
    "li-ruan-z-domain": HERE / "z-domain.toml",
    "tian-gain1-gain2": "tian",
    "tian-gain-lambda": HERE / "gain-lambda.toml",
    "li-ho-chow-gain": "li-ho-chow-1",
    "li-ho-chow-model-error": "li-ho-chow-2",
}


def sheet(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.2 * columns, 3.3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def draw_outputs(ax: Any, history: Any, trials: tuple[int, ...], channel: int = 0) -> None:
    for trial in trials:
        ax.plot((history.reference - history.errors[trial])[:, channel], label=f"trial {trial}")
    ax.plot(history.reference[:, channel], "k--", label="reference")
    ax.set(xlabel="sample", ylabel="output")
    ax.legend(fontsize=8)


def li_ruan_spectra() -> Figure:
    figure, axes = sheet(2, 2)
    u, horizons = np.random.default_rng(0).uniform(size=80), range(10, 81, 10)
    for case, (left, right) in enumerate(axes, 1):
        plant = ilc.load_study(f"li-ruan-case-{case}").problem().plant

        @jax.jit
        def both(G: Any) -> Any:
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


def li_ruan_examples() -> Figure:
    figure, axes = sheet(2, 4)
    for example, row, gains in zip((1, 2), axes, ((1, 100), (5.6, 20))):
        study = ilc.load_study(f"li-ruan-{example}")
        run = ilc.run(study.problem(), ["rho"])
        draw_outputs(row[0], run.history, (2, 5, study.problem().trials))
        row[0].set_title(f"Example {example}, gain {gains[0]}")
        ilc.plot_errors(run, ax=row[1])
        ilc.plot_spectra(run, ax=row[2])
        for gain in gains:
            row[3].semilogy(
                ilc.power_norms(ilc.iteration_map(study.problem(gain=gain)), 100),
                label=f"gain {gain}",
            )
        row[3].set(xlabel="k", ylabel="‖Mᵏ‖₂")
        row[3].legend()
    return figure


def tian() -> Figure:
    figure, ((first, second, errors),) = sheet(1, 3)
    problem = ilc.load_study("tian").problem()
    for channel, ax in enumerate((first, second)):
        draw_outputs(ax, ilc.run(problem, ["rho"]).history, (12, 15, 30), channel)
        ax.set(title="T = 20", ylabel=("x₁(i + 1)", "x₂(i)")[channel], xlabel="i")
    for T in (10, 20, 50, 100):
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
        draw_outputs(row[0], run.history, (1, 2, 3))
        row[0].set_title(title)
        row[1].semilogy(run.history.error_norm**2, "o-")
        row[1].set(xlabel="trial", ylabel="total squared error")
    draw_outputs(axes[1, 2], ilc.run(second.problem(), ["rho"]).history, (0, 1))
    axes[1, 2].set_title("Example 2, exact model")
    draw_identification(axes[0, 2])
    return figure


def draw_identification(ax: Any) -> None:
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


def main(output: Path) -> int:
    output.mkdir(parents=True, exist_ok=True)
    with jax.enable_x64(True):
        for draw in (li_ruan_spectra, li_ruan_examples, tian, li_ho_chow):
            draw().savefig(output / f"{draw.__name__.replace('_', '-')}.png", dpi=110)
    return max(
        command(["sweep", str(study), "-o", str(output / name), "--overwrite"])
        for name, study in REGION_TABLES.items()
    )


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]) if len(sys.argv) > 1 else HERE / "out"))
