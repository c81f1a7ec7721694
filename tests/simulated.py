"""Simulated series, each with one kind of anomaly, and the settings of tiny runs on them."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from wetas_jax.data.series import Dataset, Series, numbered_columns
from wetas_jax.data.splits import splitting
from wetas_jax.evaluation.metrics import evaluate
from wetas_jax.methods import make_config
from wetas_jax.runs.run import make_job

WINDOW = 100
TINY = {
    "paper": {"hidden_size": 64, "output_size": 8, "n_layers": 1, "label_length": 4, "learning_rate": 3e-3},
    "fast": {"epochs": 3},
}


def series(kind, windows=200, seed=0, name="log"):
    rng, channels = np.random.default_rng(seed), 1 if kind == "one channel" else 3
    time = np.arange(windows * WINDOW)
    x = lfilter([0.3], [1, -0.8], rng.normal(size=(len(time), channels)), axis=0)
    x += np.sin(2 * np.pi * time[:, None] / (17 + 6 * np.arange(channels)))
    labels = np.zeros(len(time), bool)

    def place(window, shortest, longest, first=0, stop=WINDOW):
        length = rng.integers(shortest, longest)
        start = window * WINDOW + rng.integers(first + 2, stop - length - 1)
        return slice(start, start + length)

    for window in range(windows):
        anomalous = window % 10 in (1, 4, 8) and kind != "none"
        if kind == "sign":  # Every window has a pulse, and only its direction tells.
            x[span := place(window, 15, 30), 0] += 3 if anomalous else -3
        elif kind == "direction":  # Two channels go round a circle, one way or the other.
            span = place(window, 20, 35)
            angle = rng.uniform(0, 7) + np.arange(span.stop - span.start) * (0.6 if anomalous else -0.6)
            x[span, :2] += 4 * np.stack([np.cos(angle), np.sin(angle)], axis=1)
        elif not anomalous:
            continue
        elif kind == "spikes":
            x[span := place(window, 2, 6), rng.integers(channels)] += rng.choice([-7, 7])
        elif kind == "long shifts":
            x[span := place(window, 50, 90), :2] += 2
        elif kind == "several":
            for third in range(3):
                x[span := place(window, 6, 14, 33 * third, 33 * third + 33), 1] += 4
                labels[span] = True
        elif kind == "one channel":
            span = place(window, 20, 40)
            x[span, 0] += 1.5 * rng.normal(size=span.stop - span.start)
        else:
            x[span := place(window, 15, 35), 2] += 4
        labels[span] = anomalous
    if kind == "baselines":
        x = x * rng.uniform(0.5, 3, channels) + rng.normal(0, 20, channels)
    return Series(name, x.astype(np.float32), labels)


def dataset(kind="pulses", windows=200):
    count = 4 if kind == "baselines" else 1
    parts = [series(kind, windows // count, seed, f"log{seed}") for seed in range(count)]
    splits = splitting.split(parts, WINDOW, "time", splitting.SHARES)
    return Dataset(kind, numbered_columns(parts[0].values.shape[1]), WINDOW, splits, simulated=True)


def frame(windows=200, seed=0, kind="pulses"):
    one = series(kind, windows, seed)
    table = pd.DataFrame(one.values.astype(float).round(3), columns=["flow", "level", "temp °C"])
    table.insert(0, "time", pd.date_range("2024-03-11", periods=len(one), freq="min"))
    return table.assign(alarm=one.point_labels.astype(int))


def tiny_config(preset, **settings):
    return make_config(preset, **TINY[preset] | settings)


def train(dataset, config):
    job = make_job(dataset, config)
    job.loop.run(state := job.loop.initial_state())
    return job.model(state), state


def point_f1(model, series):
    return evaluate(*model.predict(model.inputs(series)))["f1"]


def train_command(preset, data, *flags):
    settings = [f"--{name}={value}" for name, value in TINY[preset].items()]
    reading = [f"--data={data}", "--label_column=alarm", f"--window={WINDOW}"]
    return [sys.executable, "-m", "wetas_jax.train", f"--preset={preset}", *reading, *settings, *flags]


def execute(command, stdin=None, **environment):
    arguments = [str(part) for part in command]
    return subprocess.run(
        arguments, stdin=stdin, capture_output=True, encoding="utf-8", env=os.environ | environment, timeout=600
    )
