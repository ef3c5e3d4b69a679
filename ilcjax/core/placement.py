"""Which kind of device the code being traced is for, and computing constants while it is traced."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import jax


def on_cpu() -> bool:
    """Whether the computation being traced is meant for a CPU."""
    device = jax.config.jax_default_device
    platform = getattr(device, "platform", device) or jax.default_backend()
    return bool(platform == "cpu")


def host() -> jax.Device:
    """The CPU, unless JAX has been told to use other devices only."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def on_the_host() -> AbstractContextManager[object]:
    """For work on a few constants, where a GPU would compile a kernel for each tiny step."""
    return nullcontext() if on_cpu() else jax.default_device(host())


@contextmanager
def constants_at_once() -> Iterator[None]:
    """Inside it, what is constant is computed at once, even in a function that is being traced."""
    with jax.ensure_compile_time_eval(), on_the_host():
        yield
