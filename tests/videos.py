"""Simulated videos of a textured block that moves over a textured ground."""

import av
import numpy as np
from scipy.ndimage import gaussian_filter

WIDTH, HEIGHT, SIDE = 200, 120, 40  # Exactly the pixels that motion features are computed at.


def block_frames(speeds, scale=1):
    """Pixels to the right in each frame. The block leaves at one edge and returns at the other."""
    rng = np.random.default_rng(0)
    ground, block = (gaussian_filter(rng.normal(size=size), 2) for size in ((HEIGHT, WIDTH), (SIDE, SIDE)))
    for left in np.cumsum(speeds).round().astype(int):
        frame = 110 + 100 * ground
        frame[:SIDE, (left + np.arange(SIDE)) % WIDTH] = 130 + 300 * block
        yield frame.clip(0, 255).astype(np.uint8).repeat(scale, 0).repeat(scale, 1)


def write_video(path, frames, rate=10, codec="ffv1", rotation=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    frames = list(frames)
    with av.open(path, "w") as container:
        stream = container.add_stream(codec, rate, width=frames[0].shape[1], height=frames[0].shape[0])
        stream.codec_context.pix_fmt = "bgr0" if frames[0].ndim == 3 else "yuv420p"
        if rotation:
            stream.set_display_rotation(rotation)
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray" if frame.ndim == 2 else "rgb24")))
        container.mux(stream.encode())
    return path
