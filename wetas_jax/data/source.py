"""Where the data is and how to read it. Every field is also a flag of `train`."""

import dataclasses
from collections.abc import Sequence

from wetas_jax.base.settings import setting
from wetas_jax.data.media.choices import CHOICES


@dataclasses.dataclass(frozen=True)
class Dialect:
    """What a file may leave ambiguous. None: detect it, and stop if it cannot be told."""

    encoding: str | None = setting(None, "Encoding of text files, such as cp1252. Default: detected.")
    decimal: str | None = setting(
        None, "The decimal mark, where numbers such as 1,234 leave it open.", choices=(".", ",")
    )
    date_order: str | None = setting(
        None,
        "The order of day, month and year, where dates such as 01/02/2024 leave it open.",
        choices=("dmy", "mdy", "ymd"),
    )
    timezone: str | None = setting(None, "The zone of times that name none, such as Europe/Berlin.")
    time_column: str | None = setting(None, "The column of times, or 'none'. Default: recognised.")
    series_column: str | None = setting(
        None, "The column or Prometheus label that names each row's series, or 'none'. Default: recognised."
    )
    tag_column: str | None = setting(
        None, "In a long table, the column that names each value's channel, or 'none'. Default: recognised."
    )
    sheet: str | None = setting(
        None, "The sheet of a workbook, by name or by number from 1, or the group of a TDMS file."
    )
    missing_values: str | None = setting(
        None,
        "What stands for a missing value, such as -200,ERR, or 'none'. Default: codes like -9999.",
    )
    resample: str | None = setting(None, "Puts the rows on a grid with this interval, such as 1min.")
    value_column: str | None = setting(None, "In a long table, the column of values. Default: recognised.")
    quality_column: str | None = setting(
        None, "The column that flags bad values, which count as missing, or 'none'. Default: recognised."
    )
    good_quality: str | None = setting(None, "The flags of good values, such as 0,133. Default: recognised.")
    sensor_grid: str | None = setting(
        None,
        "Whether sensors that report at their own times get a common grid. Default: auto.",
        choices=("auto", "none"),
    )
    counters: str | None = setting(
        None, "The columns of running totals, which are read as their rates, or 'none'. Default: recognised."
    )


@dataclasses.dataclass(frozen=True)
class Listing:
    """What the labels may leave ambiguous."""

    anomalous: str | None = setting(
        None, "The values that mark an anomaly, such as -1 or leak,burst. All others are normal."
    )
    unknown: str | None = setting(None, "The values of --label_column that say nothing, such as -999, or 'empty'.")
    start_column: str | None = setting(None, "The incident list's column of starts. Default: recognised.")
    end_column: str | None = setting(None, "Its column of ends, or 'none'. Default: recognised.")
    duration_column: str | None = setting(None, "Its column of durations, or 'none'. Default: recognised.")
    duration_unit: str | None = setting(
        None, "The unit of durations that name none.", choices=("ms", "s", "min", "h", "d")
    )
    labels_sheet: str | None = setting(None, "The sheet of a workbook that holds the incidents.")


@dataclasses.dataclass(frozen=True)
class Remote:
    """A Prometheus server, and what to ask it for."""

    prometheus: str | None = setting(
        None, "The URL of a Prometheus server. A bearer token is taken from WETAS_PROMETHEUS_TOKEN."
    )
    query: Sequence[str] = setting(
        (),
        "A PromQL expression, or NAME=EXPR to name its channel. It may be repeated. "
        "Default: for a model, those that it was trained on.",
    )
    start: str | None = setting(
        None,
        "The first time to read: 2025-03-04T06:00Z, a Unix time, or a duration before now such as 7d. "
        "Default: 14 days before --end for training, a day for predict, and eight windows for watch.",
    )
    end: str | None = setting(None, "The last time to read, in the same forms. Default: now; watch has no end.")
    step: str | None = setting(None, "The time between rows, such as 15s. Default: a model's own, or else 1min.")
    delay: str = setting("30s", "How old a step must be to be read, so that its samples have arrived. Default: 30s.")
    timeout: str = setting("30s", "How long the server may take over one request. Default: 30s.")
    # The first time, the last one and the step in milliseconds, once a run has fixed them.
    span: tuple[int, int, int] | None = None


@dataclasses.dataclass(frozen=True)
class Source:
    dataset: str | None = setting(
        None,
        "ghl_sim (simulated, built in), emg, ghl, smd or subway. Default: ghl_sim, unless --data is given.",
    )
    data: str | None = setting(None, "A file, a folder (searched recursively) or an archive.")
    labels: str | None = setting(
        None,
        "A table of incidents: periods (start, end) or moments. A folder holds one table for each series.",
    )
    label_column: str | None = setting(None, "The column that marks anomalous rows.")
    label_kind: str | None = setting(
        None,
        "Whether a labelled stretch is anomalous throughout or only somewhere. "
        "Default: exact for --label_column, coarse for --labels.",
        choices=("exact", "coarse"),
    )
    window: str | None = setting(
        None, "The length of an instance, in rows (600) or as a duration (1h). Default: chosen."
    )
    ignore_columns: tuple[str, ...] = setting((), "Columns to leave out, separated by commas.")
    split: str | None = setting(
        None,
        "Cut each series in time order, keep series whole, or spread windows. Default: time, where that works.",
        choices=("time", "series", "window"),
    )
    shares: str | None = setting(None, "The training, validation and test shares. Default: 5:2:3.")
    resnet_weights: str | None = setting(
        None, "For video: a file of ResNet weights in torchvision's or timm's layout, in place of the download."
    )
    dialect: Dialect = Dialect()
    listing: Listing = Listing()
    reviewed: str | None = setting(
        None, "Spans with exact ends and a verdict (series,start,end,label), as the report downloads them."
    )
    video_features: str | None = setting(
        None,
        "What describes a frame. Default: flow, but resnet34 for subway and with --resnet_weights.",
        choices=CHOICES,
    )
    signal_features: str | None = setting(
        None,
        "Whether samples become log-mel frames or stay as they are. Default: mel for sound and vibration.",
        choices=("mel", "raw"),
    )
    top_frequency: float | None = setting(
        None, "The upper end of the log-mel bands, in Hz. Default: half the lowest sampling rate."
    )
    remote: Remote = Remote()

    @property
    def name(self) -> str | None:
        """The dataset's, in lower case; None for the user's own data."""
        return self.dataset.lower() if self.dataset else None if self.data or self.remote.prometheus else "ghl_sim"
