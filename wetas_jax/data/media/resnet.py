"""ResNet-18, 34 and 50 (He et al., 2016) as fixed feature extractors."""

import functools
import re
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, UInt8

from wetas_jax.base.errors import InputError
from wetas_jax.data.media.choices import RESNETS, Architecture

_WIDTHS = (64, 128, 256, 512)
_IMAGENET_MEAN, _IMAGENET_DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
Weights = Mapping[str, np.ndarray]


def _take(weights: Weights, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if name not in weights or weights[name].shape != shape:
        found = f"has shape {weights[name].shape}, not {shape}" if name in weights else "is missing"
        raise InputError(f"--resnet_weights is not a ResNet in torchvision's layout: {name} {found}.")
    return weights[name].astype(np.float32)


class ConvNorm(nnx.Module):
    """A convolution with its batch normalisation folded in. It is built from given weights, and is never trained."""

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
        y = jax.lax.conv_general_dilated(  # In full float32, a model gets the same features on every device.
            x, self.kernel[...], (self.stride,) * 2, padding, dimension_numbers=layout, precision="highest"
        )
        return y + self.bias[None, None, None]


class Block(nnx.Module):
    """A residual block. A bottleneck strides in its 3 x 3 convolution, as in torchvision and timm."""

    def __init__(self, weights: Weights, name: str, inputs: int, width: int, *, stride: int, bottleneck: bool) -> None:
        self.outputs = outputs = 4 * width if bottleneck else width
        if bottleneck:
            plan = [((width, inputs, 1), 1), ((width, width, 3), stride), ((outputs, width, 1), 1)]
        else:
            plan = [((width, inputs, 3), stride), ((width, width, 3), 1)]
        self.layers = nnx.List(
            ConvNorm(weights, f"{name}.conv{number}", f"{name}.bn{number}", shape, step)
            for number, (shape, step) in enumerate(plan, 1)
        )
        names = f"{name}.downsample.0", f"{name}.downsample.1"
        self.shortcut = ConvNorm(weights, *names, (outputs, inputs, 1), stride) if inputs != outputs else None

    def __call__(self, x: Array) -> Array:
        first, *others = self.layers
        y = first(x)
        for layer in others:
            y = layer(jax.nn.relu(y))
        return jax.nn.relu(y + (self.shortcut(x) if self.shortcut else x))


def _refuse_other_depth(weights: Weights, name: str) -> None:
    """Raises InputError if the weights are those of another ResNet than `name`.

    The first blocks of a deeper network would load without complaint, and give features that mean nothing.
    """
    blocks = tuple(
        sum(bool(re.fullmatch(rf"layer{stage}\.\d+\.conv2\.weight", key)) for key in weights) for stage in (1, 2, 3, 4)
    )
    if (found := Architecture(blocks, "layer1.0.conv3.weight" in weights)) == RESNETS[name] or not any(blocks):
        return
    if other := next((other for other, layout in RESNETS.items() if layout == found), None):
        raise InputError(f"--resnet_weights holds a {other}, not a {name}. Name {other} in --video_features.")
    raise InputError(f"--resnet_weights is not a {name}: its stages have {blocks} blocks, not {RESNETS[name].blocks}.")


class ResNet(nnx.Module):
    def __init__(self, weights: Weights, name: str) -> None:
        _refuse_other_depth(weights, name)
        self.stem = ConvNorm(weights, "conv1", "bn1", (64, 3, 7), 2)
        (counts, bottleneck), blocks, inputs = RESNETS[name], [], 64
        for stage, (width, count) in enumerate(zip(_WIDTHS, counts, strict=True), 1):
            for index in range(count):
                stride = 2 if stage > 1 and index == 0 else 1
                block = Block(weights, f"layer{stage}.{index}", inputs, width, stride=stride, bottleneck=bottleneck)
                blocks.append(block)
                inputs = block.outputs
        self.blocks = nnx.List(blocks)

    def __call__(self, frames: UInt8[Array, "batch height width 3"]) -> Float[Array, "batch channels"]:
        """Returns the mean of each of the last feature maps, followed by the maximum of each."""
        mean, deviation = (np.array([[[row]]], np.float32) for row in (_IMAGENET_MEAN, _IMAGENET_DEVIATION))
        x = jax.nn.relu(self.stem((frames.astype(jnp.float32) / 255 - mean) / deviation))
        x = nnx.max_pool(x, (3, 3), (2, 2), [(1, 1), (1, 1)])
        for block in self.blocks:
            x = block(x)
        return jnp.concatenate([x.mean((1, 2)), x.max((1, 2))], axis=1)


def extractor(weights: Weights, name: str) -> Callable[[np.ndarray], Array]:
    """Returns a compiled function from a batch of frames to their features."""
    graph, state = nnx.split(ResNet(weights, name))
    return functools.partial(jax.jit(lambda state, frames: nnx.merge(graph, state)(frames)), state)
