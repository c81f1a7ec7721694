"""The networks against plain NumPy versions."""

import jax
import numpy as np
import pytest
from flax import nnx
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy.special import expit

from wetas_dtw._library import VECTOR_PATHS
from wetas_jax.base.errors import InputError
from wetas_jax.data.media.resnet import ResNet
from wetas_jax.methods import make_config
from wetas_jax.methods.paper import fused_stack
from wetas_jax.methods.paper.dicnn import DiCNN
from wetas_jax.methods.paper.learner import PaperLearner
from wetas_jax.training.steps import make_steps


def random_dicnn(config, **options):
    rng = np.random.default_rng(0)
    graph, state = nnx.split(nnx.eval_shape(lambda: DiCNN(3, config, nnx.Rngs(0), **options)))
    return graph, jax.tree.map(lambda a: rng.normal(0, 0.15, a.shape).astype(np.float32), state)


@pytest.mark.parametrize("pooling", ["max", "avg"])
def test_dicnn(pooling):
    graph, state = random_dicnn(make_config("paper", hidden_size=6, output_size=5, n_layers=3, pooling=pooling))
    p, x = nnx.to_pure_dict(state), np.random.default_rng(1).normal(size=(20, 3)).astype(np.float32)

    def linear(layer, h):
        return h @ layer["kernel"] + layer["bias"]

    def causal(layer, h, dilation):
        past = np.concatenate([np.zeros_like(h[:dilation]), h[:-dilation]])
        return past @ layer["kernel"][0] + h @ layer["kernel"][1] + layer["bias"]

    stream, skips = causal(p["input"], x, 1), 0
    for n, block in p["blocks"].items():
        u = causal(block["conv"], stream, 2**n)
        stream, skips = (
            stream + linear(block["residual"], np.tanh(u) * expit(u)),
            skips + linear(block["skip"], np.tanh(u) * expit(u)),
        )
    h = linear(p["head"]["output"], linear(p["hidden"], skips.clip(0)).clip(0))
    points, window = jax.jit(lambda s: nnx.merge(graph, s)(x[None]))(state)
    assert_allclose(points[0], linear(p["head"]["score"], h)[:, 0], atol=1e-6)
    assert_allclose(window, linear(p["head"]["score"], h.max(0) if pooling == "max" else h.mean(0)), atol=1e-6)


@pytest.mark.parametrize(("path", "width"), [*((path, 64) for path in VECTOR_PATHS), ("avx512", 96)])
@pytest.mark.cpu_only
def test_fused_blocks_equal_the_flax_blocks(path, width, monkeypatch):
    """Three taps, a window longer than a tile, and a dilation longer than the window."""
    if not fused_stack.supports(64):
        pytest.skip("the native kernel is not built")
    monkeypatch.setenv("WETAS_VECTOR_PATH", path)
    config = make_config("paper", hidden_size=width, kernel_size=3, n_layers=5, pooling="avg")
    x, weights = np.random.default_rng(1).normal(size=(2, 5, 103, 3)).astype(np.float32)

    def solve(fused):
        graph, state = random_dicnn(config, fused=fused)

        def total(state, x):
            return (nnx.merge(graph, state)(x)[0] * weights[..., 0]).sum()

        return jax.tree.leaves((jax.jit(total)(state, x), jax.jit(jax.grad(total, (0, 1)))(state, x)))

    for ours, plain in zip(solve(True), solve(False), strict=True):
        assert_allclose(ours, plain, atol=2e-4 * np.abs(plain).max())


def test_loss_and_gradient_equal_pytorch():
    pytest.importorskip("torch")
    from wetas_jax.study.benchmarks.torch_wetas import TorchWetas
    from wetas_jax.training.learner import Batch

    config = make_config("paper", hidden_size=64, n_layers=2, label_length=4)
    steps, x, y = (
        make_steps(PaperLearner, config, 3, 50),
        np.random.default_rng(0).normal(size=(4, 50, 3)).astype(np.float32),
        np.arange(4) < 2,
    )
    params = steps.initial_params()
    loss, grads = jax.jit(
        jax.value_and_grad(lambda p: sum(steps.learner.losses(steps.network(p), Batch(x, None, y, None, None))).mean())
    )(params)
    rival = TorchWetas(params, config)
    assert_allclose(loss, rival.step(x, y), rtol=1e-5)
    for name, gradient in rival.gradients().items():
        assert_allclose(grads[name].ravel(), gradient, atol=2e-5)


def test_resnet(resnet_weights):
    w = resnet_weights

    def windows(x, size, stride, fill):
        padded = np.pad(x, [(0, 0), *[(size // 2, size // 2)] * 2], constant_values=fill)
        return sliding_window_view(padded, (size, size), (1, 2))[:, ::stride, ::stride]

    def layer(x, conv, norm, stride):
        kernel = w[f"{conv}.weight"]
        y = np.tensordot(kernel, windows(x, kernel.shape[-1], stride, 0), ((1, 2, 3), (0, 3, 4)))
        mean, variance, scale, bias = (
            w[f"{norm}.{n}"][:, None, None] for n in ("running_mean", "running_var", "weight", "bias")
        )
        return (y - mean) / np.sqrt(variance + 1e-5) * scale + bias

    frame = np.random.default_rng(0).integers(0, 256, (64, 70, 3), np.uint8)
    x = ((frame / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]).transpose(2, 0, 1)
    x = windows(layer(x, "conv1", "bn1", 2).clip(0), 3, 2, -np.inf).max((3, 4))
    for name in [f"layer{s}.{i}" for s, count in enumerate((3, 4, 6, 3), 1) for i in range(count)]:
        stride = 2 if f"{name}.downsample.0.weight" in w else 1
        y = layer(layer(x, f"{name}.conv1", f"{name}.bn1", stride).clip(0), f"{name}.conv2", f"{name}.bn2", 1)
        x = (y + (layer(x, f"{name}.downsample.0", f"{name}.downsample.1", 2) if stride == 2 else x)).clip(0)
    expected = np.concatenate([x.mean((1, 2)), x.max((1, 2))])
    assert_allclose(
        nnx.jit(lambda net: net(frame[None]))(ResNet(w, "resnet34"))[0], expected, atol=1e-4 * expected.max()
    )
    with pytest.raises(InputError, match=r"layer3\.5\.conv1\.weight is missing"):
        ResNet({name: array for name, array in w.items() if name != "layer3.5.conv1.weight"}, "resnet34")
