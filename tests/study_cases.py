"""Tiny studies that between them use every key, each with its final error worked out in NumPy.

`$name` marks a number in a study. `test_study_keys.py` puts either a constant or a swept parameter
in its place. The function under a study takes those numbers and gives ‖e‖₂ after the last trial.
"""

import tomllib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import openpyxl
import scipy.fft
import scipy.signal
from oracle import filter_matrix, lifted, respond, zero_phase

N, TRIALS = 6, 2
EYE, STEPS = np.eye(N), np.arange(N)
SHARED = {"horizon": N, "trials": TRIALS, "task": {"reference": 1}}

# The contents of the data files.
A, B, C = np.array([[0.5, 0.2], [-0.1, 0.3]]), np.array([[1], [0.5]]), np.array([[0.8, 0.4]])
G = lifted(A, B, C, None, N, 1)
TAPS, SIGNAL = [0, 0.9, 0.4, -0.2], np.array([0.3, 1, 0.7, -0.4, 0.2, 0.9])


def write_data_files(folder):
    np.savez(folder / "plant.npz", A=A, B=B, C=C, Ts=1)
    np.savez(folder / "singular.npz", E=np.diag([1.0, 0]), A=A, B=np.eye(2))
    hertz = np.linspace(0.01, 0.5, 30)
    response = [C @ np.linalg.solve(z * np.eye(2) - A, B) for z in np.exp(2j * np.pi * hertz)]
    np.savez(folder / "lines.npz", frequency=hertz, response=np.ravel(response))
    book = openpyxl.Workbook()
    for name, column in (("taps", TAPS), ("signal", SIGNAL)):
        sheet = book.create_sheet(name)
        sheet.append(["other", "wanted"])
        for value in column:
            sheet.append([value**2, value])
    book.save(folder / "data.xlsx")


class Case(NamedTuple):
    study: dict
    values: dict[str, tuple[float, float]]
    final_error: Callable[..., float]


CASES: dict[str, Case] = {}


def case(text, **values):
    def register(final_error):
        CASES[final_error.__name__] = Case(SHARED | tomllib.loads(text), values, final_error)

    return register


def learn(G, L, target=1.0, Q=None, u=0.0, limits=(-np.inf, np.inf)):
    u = u + np.zeros(G.shape[1])
    for _ in range(TRIALS):
        u = u + L @ (target - G @ u)
        u = np.clip(u if Q is None else Q @ u, *limits)
    return np.linalg.norm(target - G @ u)


def held(num, den, dt, shift):
    """The lifted matrix of a continuous system under a zero-order hold."""
    return lifted(*scipy.signal.cont2discrete(scipy.signal.tf2ss(num, den), dt)[:4], N, shift)


@case(
    """
    plant = { type = "state-space", A = "$a", B = "$b", C = "$c", D = "$d", x0 = ["$x0"] }
    law = { type = "d", gain = "$gain", lead = "$lead", input_limits = ["$low", "$high"] }
    task = { reference = "$r*cos(n)", initial_input = "$u", disturbance = "$push" }
    """,
    a=(0.5, 0.6),
    b=(1, 0.8),
    c=(0.7, 0.9),
    d=(0.4, 0.3),
    x0=(0.2, -0.1),
    gain=(0.6, 0.8),
    lead=(1, 2),
    low=(-0.5, -0.3),
    high=(0.4, 0.2),
    r=(1, 1.5),
    u=(0.1, -0.1),
    push=(0.05, 0.2),
)
def state_space_and_task(a, b, c, d, x0, gain, lead, low, high, r, u, push):
    free = respond(a, b, c, d, np.zeros((N, 1)), x0=[x0])[:, 0]
    target, L = r * np.cos(STEPS) - push - free, gain * np.eye(N, k=lead)
    return learn(lifted(a, b, c, d, N, 0), L, target, u=u, limits=(low, high))


@case(
    """
    plant = { type = "state-space", A = 0.5, B = 1, C = 1 }
    law = { type = "d", gain = 0.6 }
    task = { initial_error = "$size*cos(n)", initial_input = 0.3 }
    """,
    size=(1, 1.5),
)
def measured_first_error(size):
    return learn(lifted(0.5, 1, 1, None, N, 1), 0.6 * EYE, size * np.cos(STEPS + 1))


@case(
    """
    dt = 0.25
    plant = { type = "state-space", A = -2, B = 3, C = 1, continuous = true, delay = "$delay" }
    law = { type = "pd", kp = "$kp", kd = "$kd", lead = "$lead" }
    filter = { type = "fir", taps = ["$ahead", 0.7, 0.1] }
    task = { reference = "t" }
    """,
    delay=(1, 2),
    kp=(0.5, 0.7),
    kd=(0.2, 0.1),
    lead=(1, 2),
    ahead=(0.2, 0.15),
)
def continuous_plant_and_pd(delay, kp, kd, lead, ahead):
    # A sweep judges all its samples at the least relative degree, which here is 2.
    plant = np.eye(N, k=1 - delay) @ held([3], [1, 2], 0.25, 1)
    L = (kp + kd) * np.eye(N, k=lead) - kd * np.eye(N, k=lead - 1)
    Q = ahead * np.eye(N, k=1) + 0.7 * EYE + 0.1 * np.eye(N, k=-1)
    return learn(plant, L, 0.25 * (STEPS + 2), Q)


@case(
    """
    shift = 1
    plant = { type = "transfer-function", num = ["$b"], den = [1, "$a"], delay = "$delay" }
    law = { type = "transfer-function", tf = "$gain*z/(z - 0.2)" }
    filter = { type = "transfer-function", num = ["$q", 0], den = [1, "$p"], zero_phase = false }
    """,
    b=(1, 0.8),
    a=(-0.5, -0.3),
    delay=(1, 0),
    gain=(0.4, 0.6),
    q=(0.8, 0.7),
    p=(-0.2, -0.1),
)
def coefficients_and_shift(b, a, delay, gain, q, p):
    plant = np.eye(N, k=-delay) @ filter_matrix([b], [1, a], N)
    return learn(plant, filter_matrix([gain], [1, -0.2], N), Q=filter_matrix([q], [1, p], N))


@case(
    """
    dt = 0.5
    plant = { type = "transfer-function", tf = "1/(s + $a)" }
    controller = { type = "transfer-function", tf = "$k", inject = "reference" }
    law = { type = "transfer-function", num = ["$gain", 0], den = [1, "$p"] }
    filter = { type = "transfer-function", tf = "$q*z/(z - 0.2)" }
    """,
    a=(1, 1.5),
    k=(2, 3),
    gain=(0.5, 0.7),
    p=(-0.1, 0.2),
    q=(0.8, 0.7),
)
def loop_that_learns_its_reference(a, k, gain, p, q):
    # A plain gain is discrete, so the loop is closed around the sampled plant.
    pole, F = np.exp(-0.5 * a), filter_matrix([q], [1, -0.2], N)
    drive = k * (1 - pole) / a
    loop = lifted(pole - drive, drive, 1, None, N, 1)
    return learn(loop, filter_matrix([gain], [1, p], N), 1 - loop.sum(1), F.T @ F)


@case(
    """
    plant = { type = "state-space", file = "plant.npz" }
    law = { type = "fir", taps = ["$ahead", 0.5, "$behind"] }
    """,
    ahead=(0.1, 0.2),
    behind=(-0.3, -0.1),
)
def taps_of_a_law(ahead, behind):
    return learn(G, ahead * np.eye(N, k=1) + 0.5 * EYE + behind * np.eye(N, k=-1))


@case(
    """
    plant = { type = "state-space", file = "plant.npz" }
    controller = { type = "state-space", A = 0, B = 0, C = 0, D = "$k" }
    law = { type = "model-free", gain = "$gain" }
    """,
    k=(0.3, 0.5),
    gain=(0.3, 0.5),
)
def loop_that_learns_its_input(k, gain):
    loop = lifted(A - k * B @ C, B, C, None, N, 1)
    return learn(loop, gain * loop.T, 1 - k * loop.sum(1))


@case(
    """
    plant = { type = "impulse-response", g = [1, "$tap"], delay = "$delay" }
    model = { type = "impulse-response", g = [1, "$modelled"], delay = 1 }
    law = { type = "gradient", gain = "$gain" }
    """,
    tap=(0.5, 0.3),
    delay=(1, 2),
    modelled=(0.4, 0.2),
    gain=(0.3, 0.5),
)
def impulse_response_and_model(tap, delay, modelled, gain):
    plant = np.eye(N, k=1 - delay) @ filter_matrix([1, tap], [1], N)
    return learn(plant, gain * filter_matrix([1, modelled], [1], N).T)


@case(
    """
    dt = 0.1
    parameters = { pole = 0.5 }
    plant = { type = "state-space", A = "pole", B = 1, C = 1 }
    model = { parameters = { pole = "$modelled" } }
    law = { type = "inverse", gain = "$gain", regularization = "$weight" }
    filter = { type = "butterworth", order = "$order", cutoff = "$cutoff" }
    """,
    modelled=(0.4, 0.7),
    gain=(0.8, 0.6),
    weight=(0.1, 0.5),
    order=(1, 2),
    cutoff=(3, 4),
)
def inverse_and_butterworth(modelled, gain, weight, order, cutoff):
    model = lifted(modelled, 1, 1, None, N, 1)
    L = gain * np.linalg.solve(model.T @ model + weight * EYE, model.T)
    return learn(lifted(0.5, 1, 1, None, N, 1), L, Q=zero_phase(order, 0.1 * cutoff, N))


@case(
    """
    plant = { type = "impulse-response", file = "data.xlsx", sheet = "taps", columns = [1] }
    law = { type = "norm-optimal", change_weight = "$r", error_weight = "$q", input_weight = "$w" }
    task.reference = { file = "data.xlsx", sheet = "signal", columns = ["wanted"] }
    task.initial_input = { file = "data.xlsx", sheet = "signal", columns = ["other"] }
    task.disturbance = { file = "data.xlsx", sheet = "signal", columns = ["other"] }
    """,
    r=(0.5, 1.5),
    q=(2, 3),
    w=(0.1, 0.3),
)
def norm_optimal_and_files(r, q, w):
    plant, u, target = filter_matrix(TAPS[1:], [1], N), SIGNAL**2, SIGNAL - SIGNAL**2
    for _ in range(TRIALS):
        u = np.linalg.solve(q * plant.T @ plant + (r + w) * EYE, q * plant.T @ target + r * u)
    return np.linalg.norm(target - plant @ u)


@case(
    """
    plant = { type = "impulse-response", g = [2] }
    law = { type = "norm-optimal", change_weight = 1, output_limits = ["$low", "$high"] }
    task = { reference = "cos(n)" }
    """,
    low=(-0.5, -0.7),
    high=(0.6, 0.8),
)
def output_limits(low, high):
    # With y = 2u each sample is a problem of its own, whose constrained minimum is a clip.
    return learn(2 * EYE, 2 / (4 + 1) * EYE, np.cos(STEPS), limits=(low / 2, high / 2))


@case(
    """
    horizon = "$horizon"
    plant = { type = "state-space", A = 0.5, B = "2 + n", C = 1 }
    law = { type = "markov-inverse", gain = "$gain" }
    """,
    horizon=(4, 5),
    gain=(0.5, 0.7),
)
def markov_inverse_and_horizon(horizon, gain):
    plant = lifted(0.5, lambda n: 2 + n, 1, None, horizon, 1)
    return learn(plant, np.diag(gain / np.diag(plant)))


@case(
    """
    plant = { type = "state-space", file = "plant.npz", C = [["$c", 0.4]] }
    law = { type = "markov-inverse", phi = "$phi" }
    """,
    c=(1.2, 0.5),
    phi=(0.2, 0.4),
)
def phi_and_a_key_that_overrides_a_file(c, phi):
    plant = lifted(A, B, [[c, 0.4]], None, N, 1)
    return learn(plant, (1 - phi) / plant[0, 0] * EYE)


def with_state_feedback(K1, K2):
    """The change of input in one trial, from u⁺ − u = K1·(x⁺ − x) + K2·e."""
    change_of_state = lifted(A, B, K1, None, N, 0)
    return learn(G, K2 * np.linalg.inv(EYE - change_of_state))


@case(
    """
    plant = { type = "state-space", file = "plant.npz" }
    law = { type = "two-d", K1 = [["$k1", 0.1]], K2 = "$k2" }
    """,
    k1=(-0.2, -0.4),
    k2=(0.5, 0.7),
)
def two_d(k1, k2):
    return with_state_feedback([[k1, 0.1]], k2)


@case(
    """
    plant = { type = "state-space", file = "plant.npz" }
    model = { type = "state-space", file = "plant.npz", B = [["$b"], [0.5]] }
    law = { type = "deadbeat" }
    """,
    b=(1.5, 2),
)
def deadbeat(b):
    K2 = 1 / (C @ [b, 0.5]).item()
    return with_state_feedback(-K2 * C @ A, K2)


def singular(e, A, B, x0):
    """For E = diag(e, 0): the lifted matrix and the free response of [x₁(n+1), x₂(n)]."""
    x2_from_x1, x2_from_u = -A[1, 0] / A[1, 1], -B[1] / A[1, 1]
    pole, drive = (A[0, 0] + A[0, 1] * x2_from_x1) / e, (B[0] + A[0, 1] * x2_from_u) / e
    system = pole, [drive], [[pole], [x2_from_x1]], [drive, x2_from_u]
    return lifted(*system, N, 0), respond(*system, np.zeros((N, 2)), x0=[x0]).ravel()


@case(
    """
    law = { type = "singular-pd", gain1 = [["$g1"], [0.1]], gain2 = [[0.1], ["$g2"]] }
    [plant]
    type = "descriptor"
    E = [["$e", 0], [0, 0]]
    A = [["$a", 0.2], [0.5, 1]]
    B = [["$b", 0], [0, 1]]
    x0 = ["$x0", 0]
    """,
    e=(2, 1.5),
    a=(0.5, 0.8),
    b=(1, 1.3),
    x0=(0.4, -0.2),
    g1=(0.6, 0.9),
    g2=(-0.5, -0.7),
)
def descriptor(e, a, b, x0, g1, g2):
    plant, free = singular(e, np.array([[a, 0.2], [0.5, 1]]), np.diag([b, 1]), x0)
    return learn(plant, np.kron(EYE, [[g1, 0.1], [0.1, g2]]), 1 - free)


@case(
    """
    plant = { type = "descriptor", file = "singular.npz" }
    law = { type = "singular-pd", gain = "$gain" }
    """,
    gain=(0.5, 0.7),
)
def descriptor_from_a_file(gain):
    plant, _ = singular(1, A, np.eye(2), 0)
    return learn(plant, np.kron(EYE, gain * np.linalg.inv(plant[:2, :2])))


@case(
    """
    dt = 0.25
    law = { type = "d", gain = 0.5 }
    [plant]
    type = "descriptor"
    E = 2
    A = -2
    B = 2
    C = "$c"
    D = "$d"
    continuous = true
    method = "tustin"
    prewarp = "$hertz"
    """,
    c=(1, 1.5),
    d=(0.5, 0.25),
    hertz=(0.5, 1),
)
def descriptor_with_outputs_by_tustin(c, d, hertz):
    rate = np.pi * hertz / np.tan(np.pi * hertz * 0.25)
    return learn(filter_matrix(*scipy.signal.bilinear([d, d + c], [1, 1], rate), N), 0.5 * EYE)


@case(
    """
    dt = 1
    plant = { type = "frequency-response", file = "lines.npz", order = 2 }
    law = { type = "d", gain = "$gain" }
    """,
    gain=(0.5, 0.7),
)
def measured_plant(gain):
    return learn(G, gain * EYE)


@case(
    """
    plant = { type = "transfer-function", num = [1, 0.9], den = [1, -0.5, 0] }
    law = { type = "zpetc", gain = "$gain", min_damping = "$least" }
    """,
    gain=(0.5, 0.7),
    least=(0, 0.1),
)
def zpetc(gain, least):
    """The zero at −0.9 has a damping ratio of 0.034."""
    lag, zero = filter_matrix([1], [1, -0.5], N), filter_matrix([1, 0.9], [1], N)
    # The finite section of the two-sided filter (1 − 0.5/z)·(1 + 0.9·z)/1.9².
    kept = (0.55 * EYE + 0.9 * np.eye(N, k=1) - 0.5 * np.eye(N, k=-1)) / 1.9**2
    return learn(lag @ zero, gain * (kept if least else np.linalg.inv(lag @ zero)))


@case(
    """
    plant = { type = "transfer-function", num = [1, 2], den = [1, 0] }
    law = { type = "stable-inverse", gain = "$gain" }
    filter = { type = "fir", taps = [0.1, 0.8, 0.1], zero_phase = true, padding = "even" }
    """,
    gain=(0.5, 0.7),
)
def stable_inverse_and_padding(gain):
    L = -sum((-0.5) ** k * np.eye(N, k=k) for k in range(1, N))
    dct = scipy.fft.dct(EYE, norm="ortho", axis=0)
    Q = dct.T @ np.diag((0.8 + 0.2 * np.cos(np.pi * STEPS / N)) ** 2) @ dct
    return learn(filter_matrix([1, 2], [1], N), gain * L, Q=Q)


@case(
    """
    plant = { type = "state-space", file = "plant.npz" }
    law = { type = "basis", functions = [1, "cos($w*n)"], change_weight = "$r", theta = ["$a", 0] }
    """,
    w=(0.5, 0.9),
    r=(1, 2),
    a=(0.1, 0.3),
)
def basis(w, r, a):
    psi = np.c_[np.ones(N), np.cos(w * STEPS)]
    step = np.linalg.solve(psi.T @ (G.T @ G + r * EYE) @ psi, psi.T @ G.T)
    return learn(G, psi @ step, u=a)
