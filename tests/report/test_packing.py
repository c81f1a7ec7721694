import base64
import zlib

import numpy as np
import pytest

from wetas_jax.report import packing


@pytest.mark.parametrize("seed", range(6))
def test_buckets_keep_their_extremes_within_the_room(seed, monkeypatch):
    monkeypatch.setattr(packing, "_BYTES", 20_000)
    rng = np.random.default_rng(seed)
    values = rng.normal(size=rng.integers(50, 10 ** (2 + seed % 4))).astype(np.float32)
    breaks, wanted = np.array([0, len(values) // 3, len(values)]), np.array([[11, 40]])
    edges = packing.buckets(breaks, 2, wanted)
    assert np.isin(breaks, edges).all() and np.diff(edges)[(edges[:-1] >= 11) & (edges[:-1] < 40)].max() <= 2
    packed = base64.b64decode(packing.signal(values, edges))
    assert 2 * len(packed) <= 20_000

    count, raw = 2 * (len(edges) - 1), zlib.decompress(packed)
    low, high = np.frombuffer(raw[: -2 * count], "<f4").reshape(-1, 2).repeat(packing.BLOCK, 0)[:count].T
    levels, places = np.frombuffer(raw[-2 * count :], np.uint8).reshape(2, -1, 2)
    for bucket, part in enumerate(np.split(values, edges[1:-1])):
        assert sorted(places[bucket]) == sorted([part.argmin(), part.argmax()])
        step = (high - low)[2 * bucket] / 255
        np.testing.assert_allclose(low[2 * bucket] + step * levels[bucket], part[places[bucket]], atol=step / 2 + 1e-6)
