"""The memory that one call may plan to use."""

import jax

HOST_BYTES = 128 << 20  # On a CPU, larger pieces of work are no faster.


def device_bytes() -> int:
    """Returns at most a quarter of the default accelerator's memory, or `HOST_BYTES` on a CPU.

    It is a power of two, so that processes whose devices report slightly different sizes compile the same program.
    """
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0)
    return 1 << (max(limit // 4, HOST_BYTES).bit_length() - 1)
