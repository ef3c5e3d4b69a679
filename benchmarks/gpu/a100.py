"""XLA's compiler for an A100 with 40 GB, which runs with no GPU present."""

from collections.abc import Callable
from functools import cache
from types import SimpleNamespace
from typing import Any

import jax
from jax.experimental import topologies

_MEMORY = 42_298_834_944
_FIGURES = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": _MEMORY,
    "memory_bandwidth": 1_555_200_000_000,
    "l2_cache_size": 40 << 20,
    "shared_memory_per_core": 164 << 10,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 163 << 10,
    "registers_per_core_limit": 65_536,
    "registers_per_block_limit": 65_536,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    "max_blocks_per_multiprocessor": 32,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65_535,
    "block_dim_limit_z": 65_535,
    "cuda_compute_capability": "{ major: 8 }",
    "driver_version": '"13.0.0"',
    "runtime_version": '"12.8.0"',
    "compile_time_toolkit_version": '"12.8.0"',
    "dnn_version": '"9.10.0"',
    "cub_version": '"3.1.2"',
}

# What the engine asks of a device to size a batch. JAX takes three quarters of the memory.
DEVICE: Any = SimpleNamespace(
    platform="gpu", memory_stats=lambda: {"bytes_limit": _MEMORY * 3 // 4}
)


def compiled(function: Callable[..., Any], *shapes: Any) -> jax.stages.Compiled:
    def placed(shape: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape.shape, shape.dtype, sharding=_sharding())

    with jax.enable_x64(True):
        with jax.default_device("gpu"):
            traced = jax.jit(function).trace(*jax.tree.map(placed, shapes))
        return traced.lower().compile()


@cache
def _sharding() -> jax.sharding.Sharding:
    figures = " ".join(f"{name}: {value}" for name, value in _FIGURES.items())
    names = 'platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-40GB"'
    topology = topologies.get_topology_desc(
        "a100", "cuda", target_config=f"gpu_device_info {{ {figures} }} {names}", topology="1x1x1"
    )
    mesh = jax.sharding.Mesh(topology.devices, "device")
    return jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
