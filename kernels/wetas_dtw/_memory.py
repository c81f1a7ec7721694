"""The memory that one call may plan to use."""

import jax

HOST_BYTES = 128 << 20  # The memory that one call may plan to use on a CPU.


def device_limit() -> int:
    """Returns the bytes that JAX may allocate on its default device, or 0 for a CPU, which reports no limit."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0)


def device_bytes() -> int:
    """Returns at most a quarter of the default accelerator's memory, or `HOST_BYTES` on a CPU.

    The result is a power of two, so that devices which report slightly different sizes compile the same program.
    """
    return 1 << (max(device_limit() // 4, HOST_BYTES).bit_length() - 1)
