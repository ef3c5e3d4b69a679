"""The measured coefficients of the cost model, in nanoseconds for each unit of a term.

`cost_model.py` defines the terms. The times are for one sample on one core, while every core is
busy. `python -m benchmarks costs` measures them again, and prints the refitted values.
"""

COEFFICIENTS: dict[str, dict[str, float]] = {
    "chandrasekhar": {
        "step": 1,
        "pivot": 10,
        "state_product": 0.44,
        "channel_products": 1.5,
        "round_off": 0,
    },
    "schur": {"step": 5, "pivot": 10, "tap": 2.7, "samples": 0, "impulse_response": 0},
    "riccati": {
        "step": 2,
        "pivot": 10,
        "state_product": 0.7,
        "input_product": 1,
        "channel_products": 1,
        "mirror": 0,
    },
    "gram": {"step": 5, "pivot": 10, "state_product": 0.5, "input_product": 1},
    "fourier": {
        "build_call": 2e5,
        "build_diagonal": 500,
        "build_factors": 50,
        "build_products": 0.6,
        "test_call": 5e4,
        "test_products": 0.5,
        "test_factorisation": 0.6,
        "lanczos": 60,
    },
    "dense": {
        "toeplitz_value_call": 1e5,
        "toeplitz_value_entries": 57,
        "toeplitz_value_factorisation": 0.04,
        "toeplitz_test_call": 3e4,
        "toeplitz_test_entries": 9,
        "toeplitz_test_factorisation": 0.018,
        "general_value_call": 0,
        "general_value_entries": 55,
        "general_value_factorisation": 0.22,
        "general_test_call": 0,
        "general_test_entries": 20,
        "general_test_factorisation": 0.12,
        "impulse_response": 0,
    },
    "radius": {
        "call": 1e6,
        "diagonal": 4000,
        "channel_blocks": 2e4,
        "factors": 80,
        "products": 2,
        "factorisation": 15,
    },
}
