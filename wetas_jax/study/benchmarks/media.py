"""The speed and the memory of reading simulated video and sound."""

import time
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from wetas_jax.base.extras import optional
from wetas_jax.base.settings import require_choice
from wetas_jax.data.media.choices import RESNETS
from wetas_jax.data.media.descriptors import chosen, parts
from wetas_jax.data.source import Source
from wetas_jax.study.benchmarks.commands import in_child, scratch
from wetas_jax.study.benchmarks.options import Options

_RATE, _LOOP_SECONDS = 30, 4
_CASES = ((640, 360, 60), (640, 360, 600), (1920, 1080, 60))  # Width, height and seconds.
_RESNET_CASES = ((640, 360, 20),)  # A network is slower than real time.
# The suffix, the samples a second, the channels and the minutes.
_SOUNDS = (("wav", 16_000, 1, 6), ("wav", 16_000, 1, 60), ("flac", 16_000, 1, 60), ("wav", 44_100, 2, 60))


def measure_video(options: Options) -> dict[str, Any]:
    """The speed and the memory of video features, on simulated H.264 video."""
    av, choice = optional("av", "video", "This"), chosen(Source(video_features=options.video_features))
    require_choice(Source, "video_features", choice)
    networks = RESNETS.keys() & parts(choice)
    for name in networks:
        from wetas_jax.data.media.pretrained import Pretrained

        Pretrained(name).path.stat()  # The download must not count towards the time.
    results: dict[str, Any] = {"video_features": choice}
    for width, height, seconds in _RESNET_CASES if networks else _CASES:
        with scratch() as folder:
            _write(av, folder / "simulated.mp4", width, height, seconds // _LOOP_SECONDS)
            taken, figures = in_child(_extracting_seconds, folder, choice, cache=folder / "cache")
            speed, peak = round(seconds / taken, 1), figures["peak_gb"]
            results[f"{width} x {height}, {seconds} s"] = {"times_real_time": speed, "peak_gb": peak}
    return results


def _write(av: ModuleType, path: Path, width: int, height: int, loops: int) -> None:
    """A textured block crosses a textured ground under noise, again and again."""
    rng, side = np.random.default_rng(0), height // 4
    ground = rng.integers(40, 200, (height // 8, width // 8), np.uint8).repeat(8, 0).repeat(8, 1)
    with av.open(path.with_stem("loop"), "w") as container:
        stream = container.add_stream("libx264", _RATE, {"preset": "veryfast"}, width=width, height=height)
        for left in np.linspace(0, width - side, _RATE * _LOOP_SECONDS).astype(int):
            frame = ground + rng.integers(0, 6, ground.shape, np.uint8)
            frame[side : 2 * side, left : left + side] = ground[:side, :side]
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
        container.mux(stream.encode())
    with av.open(path, "w") as container:
        for loop in range(loops):
            with av.open(path.with_stem("loop")) as source:
                if not loop:
                    container.add_stream_from_template(source.streams.video[0])
                for packet in source.demux(video=0):
                    if packet.pts is not None and packet.dts is not None and packet.time_base:
                        shift = int(loop * _LOOP_SECONDS / packet.time_base)
                        packet.pts, packet.dts = packet.pts + shift, packet.dts + shift
                        packet.stream = container.streams.video[0]
                        container.mux(packet)


def _extracting_seconds(folder: str, choice: str) -> float:
    from wetas_jax.data.formats.discovery import File
    from wetas_jax.data.media.features import Features

    start = time.perf_counter()
    Features(choice)("simulated", [File("simulated.mp4", Path(folder, "simulated.mp4"))])
    return time.perf_counter() - start


def measure_sound(options: Options) -> dict[str, Any]:
    """The speed and the memory of reading simulated sound as log-mel frames."""
    soundfile, results = optional("soundfile", "signals", "This"), {}
    for suffix, rate, channels, minutes in _SOUNDS:
        with scratch() as folder:
            minute = np.random.default_rng(0).integers(-3000, 3000, (60 * rate, channels), np.int16)
            with soundfile.SoundFile(path := folder / f"simulated.{suffix}", "w", rate, channels) as file:
                for _ in range(minutes):
                    file.write(minute)
            seconds, figures = in_child(_reading_seconds, path)
            name = f"{suffix}, {rate} Hz, {channels} channel(s), {minutes} min"
            results[name] = {"times_real_time": round(60 * minutes / seconds), "peak_gb": figures["peak_gb"]}
    return results


def _reading_seconds(path: str) -> float:
    from wetas_jax.data import own
    from wetas_jax.data.formats.discovery import File
    from wetas_jax.data.formats.registry import open_frames

    start, file, source = time.perf_counter(), File(Path(path).name, Path(path)), Source()
    own.from_frames([(file, "simulated", open_frames(file, source.dialect))], source)
    return time.perf_counter() - start
