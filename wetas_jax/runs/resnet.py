"""ResNet-34 (He et al., 2016) as a fixed feature extractor."""

import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, UInt8

from wetas_jax.base.errors import InputError

_STAGES = ((64, 3), (128, 4), (256, 6), (512, 3))
_IMAGENET_MEAN, _IMAGENET_DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
Weights = Mapping[str, np.ndarray]


def _take(weights: Weights, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if name not in weights or weights[name].shape != shape:
        found = f"has shape {weights[name].shape}, not {shape}" if name in weights else "is missing"
        raise InputError(f"--resnet_weights is not a ResNet-34 in torchvision's layout: {name} {found}.")
    return weights[name].astype(np.float32)


class ConvNorm(nnx.Module):
    """A convolution with its batch normalisation folded in. It exists only with given weights."""

    def __init__(self, weights: Weights, conv: str, norm: str, shape: tuple[int, int, int], stride: int) -> None:
        outputs, inputs, size = shape
        scale, bias, mean, variance = (
            _take(weights, f"{norm}.{part}", (outputs,)) for part in ("weight", "bias", "running_mean", "running_var")
        )
        gain = scale / np.sqrt(variance + 1e-5)
        kernel = _take(weights, f"{conv}.weight", (outputs, inputs, size, size)).transpose(2, 3, 1, 0)
        self.kernel, self.bias = (
            nnx.Param(jnp.asarray(kernel * gain)),
            nnx.Param(jnp.asarray(bias - mean * gain)),
        )
        self.stride = stride

    def __call__(self, x: Array) -> Array:
        padding = [(self.kernel.shape[0] // 2,) * 2] * 2
        layout = ("NHWC", "HWIO", "NHWC")
        y = jax.lax.conv_general_dilated(x, self.kernel[...], (self.stride,) * 2, padding, dimension_numbers=layout)
        return y + self.bias[None, None, None]


class BasicBlock(nnx.Module):
    def __init__(self, weights: Weights, name: str, inputs: int, outputs: int) -> None:
        stride = 1 if inputs == outputs else 2
        self.first = ConvNorm(weights, f"{name}.conv1", f"{name}.bn1", (outputs, inputs, 3), stride)
        self.second = ConvNorm(weights, f"{name}.conv2", f"{name}.bn2", (outputs, outputs, 3), 1)
        names = f"{name}.downsample.0", f"{name}.downsample.1"
        self.shortcut = ConvNorm(weights, *names, (outputs, inputs, 1), stride) if stride > 1 else None

    def __call__(self, x: Array) -> Array:
        return jax.nn.relu(self.second(jax.nn.relu(self.first(x))) + (self.shortcut(x) if self.shortcut else x))


class ResNet34(nnx.Module):
    def __init__(self, weights: Weights) -> None:
        self.stem = ConvNorm(weights, "conv1", "bn1", (64, 3, 7), 2)
        blocks, inputs = [], 64
        for stage, (width, count) in enumerate(_STAGES, 1):
            for index in range(count):
                blocks.append(BasicBlock(weights, f"layer{stage}.{index}", inputs, width))
                inputs = width
        self.blocks = nnx.List(blocks)

    def __call__(self, frames: UInt8[Array, "batch height width 3"]) -> Float[Array, "batch 1024"]:
        """The mean and then the maximum of each of the last 512 maps."""
        mean, deviation = (np.array([[[row]]], np.float32) for row in (_IMAGENET_MEAN, _IMAGENET_DEVIATION))
        x = jax.nn.relu(self.stem((frames.astype(jnp.float32) / 255 - mean) / deviation))
        x = nnx.max_pool(x, (3, 3), (2, 2), [(1, 1), (1, 1)])
        for block in self.blocks:
            x = block(x)
        return jnp.concatenate([x.mean((1, 2)), x.max((1, 2))], axis=1)


def extractor(weights: Weights) -> Callable[[np.ndarray], Array]:
    """From frames to features, compiled."""
    graph, state = nnx.split(ResNet34(weights))
    return functools.partial(jax.jit(lambda state, frames: nnx.merge(graph, state)(frames)), state)
