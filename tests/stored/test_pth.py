"""PyTorch's files are read without PyTorch, by a module that only they load."""

import subprocess
import sys
import zipfile

import numpy as np

# The pickle of {"module.w": a tensor of shape (2, 2) with the strides (1, 2), over the storage "0"}.
STATE = (
    b"\x80\x02}X\x08\0\0\0module.wctorch._utils\n_rebuild_tensor_v2\n((X\x07\0\0\0storagectorch\nFloatStorage\n"
    b"X\x01\0\0\x000X\x03\0\0\0cpuK\x04tQK\0K\x02K\x02\x86K\x01K\x02\x86\x89NtRs."
)
PROGRAM = """
import pathlib, sys
from wetas_jax.data.media.weights import read_weights
for name in ("w.npz", "w.pth"):
    print(read_weights(pathlib.Path(sys.argv[1], name))["w"].tolist(), "wetas_jax.stored.pth" in sys.modules)
print("jax" in sys.modules)
"""


def test_only_a_pth_file_loads_its_reader(tmp_path):
    np.savez(tmp_path / "w.npz", w=[1])
    with zipfile.ZipFile(tmp_path / "w.pth", "w") as archive:
        archive.writestr("w/data.pkl", STATE)
        archive.writestr("w/data/0", np.arange(4, dtype="<f4").tobytes())
    printed = subprocess.run([sys.executable, "-c", PROGRAM, tmp_path], capture_output=True, text=True, check=True)
    assert printed.stdout.splitlines() == ["[1] False", "[[0.0, 2.0], [1.0, 3.0]] True", "False"]
