"""A quick part of the hunt for wrong answers. `python -m benchmarks hunt` runs all of it."""

import jax
import pytest

from benchmarks import band_hunt
from benchmarks.hunt import perturbed
from benchmarks.hunt.families import FAMILIES
from benchmarks.hunt.judging import findings
from ilcjax.analysis.radius import krylov

pytestmark = pytest.mark.slow

BY_NAME = {family.name: family for family in FAMILIES}


@pytest.mark.parametrize(
    ("name", "rows", "by_each_method", "some_withheld"),
    [
        ("Polynomials of order 6, D", 60, 0, True),
        ("Nearly cancelled pole, D", 60, 60, True),
        ("Bad basis, D, float32", 60, 0, False),
        ("Descriptor, D", 100, 0, True),
        ("Time-varying, 2 channels, gradient", 100, 0, False),
        ("Unstable, norm-optimal", 120, 0, False),
        ("Impulse response, inverse", 40, 0, False),
    ],
)
def test_no_answer_is_wrong(name, rows, by_each_method, some_withheld):
    table = findings(BY_NAME[name], range(rows), by_each_method, interpreted=20)
    assert table[table.wrong | table.off | table.interpreted_otherwise].empty
    # The descriptor's reduction is only as exact as its SVD, which is less than its data are.
    share = 0.05 if "Descriptor" in name else 0.02
    assert (table.withheld & table.well_conditioned).mean() <= share
    assert table.withheld.any() or not some_withheld
    assert table.monotonic.any()


@pytest.mark.parametrize(
    ("name", "horizon", "statuses"),
    [
        ("Loop with a delay, lead and filtfilt", 61, {"ok", "unstable-loop"}),
        ("ZPETC, wrong model and filter", 24, {"ok"}),
        ("Stable inversion, 2 channels", 12, {"ok"}),
        ("Basis functions, wrong model", 150, {"ok"}),
        ("Limits, norm-optimal", 47, {"ok", "infeasible-limits"}),
        ("Limits, wrong model, 2 channels, deadbeat", 30, {"ok"}),
    ],
)
def test_loops_inverses_and_limits(name, horizon, statuses):
    """Compiling is nearly all of the work, so it is not optimised, and some trials are shorter."""
    jax.config.update("jax_disable_most_optimizations", True)
    family = BY_NAME[name]
    family = family._replace(design=family.design._replace(horizon=horizon))
    table = findings(family, [*range(38), 119, 251], 0, interpreted=6)  # the last two are unstable
    assert table[table.wrong | table.off | table.without_rho | table.interpreted_otherwise].empty
    assert set(table.status) == statuses
    assert (table.true_error if family.design.limited else table.true_rho).notna().mean() > 0.5


@pytest.mark.parametrize(
    ("name", "way"),
    [
        ("Band from a table, shift 3", "never"),
        ("Band, 3 channels, causal", "never"),
        ("Band in a servo loop", "always"),
        ("Band in a loop, causal", "always"),
        ("Band in a loop, 2 channels", "never"),
    ],
)
def test_no_plant_of_a_band_exceeds_its_bound(name, way):
    jax.config.update("jax_disable_most_optimizations", True)
    family = next(family for family in perturbed.FAMILIES if family.name == name)
    table = band_hunt.findings(family, 24, way)
    assert table[table.exceeded | table.wrong | table.off | table.withheld].empty
    assert table.robust.any() and not table.robust.all() and table.gap.median() < 0.05


def test_close_eigenvalues_from_the_two_ends_of_a_trial(monkeypatch):
    """In these rows the two lie 1e-8 to 4e-8 apart. They are sought as on a long trial."""
    monkeypatch.setattr(krylov, "_SHORT_TRIAL", 0)
    family = BY_NAME["Wrong model, 2 channels, norm-optimal"]
    table = findings(family, [937, 1156, 1933, 2071, 2407], 0)
    assert (abs(table.rho / table.true_rho - 1) < 5e-9).all()
