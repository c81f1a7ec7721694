"""The SHA-256 checksums of each machine's published data file and label file, which `smd_checksums.txt` lists."""

from importlib import resources

_LINES = (resources.files("wetas_jax.data.datasets") / "smd_checksums.txt").read_text("ascii").splitlines()
CHECKSUMS = {machine: tuple(digests) for machine, *digests in map(str.split, _LINES)}
