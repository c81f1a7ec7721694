"""Reads a network's weights from .safetensors, .npz or .pth."""

import pkgutil
from pathlib import Path

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.media.video import extra


def read_weights(path: Path) -> dict[str, np.ndarray]:
    """Returns the arrays of a state dict by name."""
    try:
        if path.suffix == ".safetensors":
            weights = extra("safetensors.numpy").load_file(path)
        elif path.suffix == ".npz":
            weights = dict(np.load(path))
        else:  # This reader lies with the stored formats, above the data, and only such a file loads it.
            weights = pkgutil.resolve_name("wetas_jax.stored.pth:read")(path)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read weights from {path}: {error}. Use a state dict saved as .pth, .safetensors or .npz, "
            "or pass --video_features without --resnet_weights, which downloads timm's."
        ) from error
    return {name.removeprefix("module."): array for name, array in weights.items()}
