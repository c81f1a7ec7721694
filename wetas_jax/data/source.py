"""The settings that say where the data is and how to read it. Each `setting` is also a flag of `train`."""

import dataclasses
import logging
from collections.abc import Sequence

from wetas_jax.base.errors import InputError
from wetas_jax.base.settings import setting
from wetas_jax.data.media.choices import CHOICES

_LOG = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Dialect:
    """Settings for what a data file may leave ambiguous.

    A setting of None is detected from the file. If the file does not settle it, reading stops and names the flag.
    """

    encoding: str | None = setting(
        None, "The encoding of text files, such as cp1251. Default: UTF-8, UTF-16 or Windows-1252, whichever fits."
    )
    decimal: str | None = setting(
        None, "The decimal mark, for files in which a number such as 1,234 is ambiguous.", choices=(".", ",")
    )
    date_order: str | None = setting(
        None,
        "The order of day, month and year, for files in which a date such as 01/02/2024 is ambiguous.",
        choices=("dmy", "mdy", "ymd"),
    )
    timezone: str | None = setting(None, "The time zone, such as Europe/Berlin, of times that are written without one.")
    time_column: str | None = setting(None, "The column of times, or 'none'. Default: detected.")
    series_column: str | None = setting(
        None, "The column or Prometheus label that names each row's series, or 'none'. Default: detected."
    )
    tag_column: str | None = setting(
        None,
        "In a long table, which has a row for each time and channel, the column that names the channel, or 'none'. "
        "Default: detected.",
    )
    sheet: str | None = setting(
        None, "The sheet of a workbook, by name or by number from 1, or the group of a TDMS file."
    )
    missing_values: str | None = setting(
        None,
        "The values that stand for a missing one, such as -200,ERR, or 'none'. Default: codes like -9999.",
    )
    resample: str | None = setting(None, "Resamples the data to one row for each such interval, such as 1min.")
    value_column: str | None = setting(None, "In a long table, the column of values. Default: detected.")
    quality_column: str | None = setting(
        None, "The column that flags bad values, which count as missing, or 'none'. Default: detected."
    )
    good_quality: str | None = setting(
        None, "The values of --quality_column that mean good, such as 0,133. Default: detected."
    )
    sensor_grid: str | None = setting(
        None,
        "With auto, the default, sensors that report at different times are moved to common times. "
        "With none, they are not.",
        choices=("auto", "none"),
    )
    counters: str | None = setting(
        None, "The columns of running totals, which are read as their rates, or 'none'. Default: detected."
    )
    ignore_files: str | None = setting(None, "Files of a folder to leave out, by patterns such as *.json,old/*.")
    join: str | None = setting(
        None,
        "Whether files hold the rows of one table, its columns, or a series each (none). Default: detected.",
        choices=("rows", "columns", "none"),
    )
    unmatched: str | None = setting(
        None,
        "What to do with incidents and verdicts that lie in no series of the data: stop, the default, or skip.",
        choices=("stop", "skip"),
    )
    # What training found or was told. Each applies only to a file that does not settle the question itself.
    usual_date_order: str | None = None
    usual_decimal: str | None = None
    usual_encoding: str | None = None
    usual_sheet: str | None = None
    usual_missing_values: str | None = None
    usual_good_quality: str | None = None

    def leave_out(self, problem: str, what: str) -> None:
        """Raises InputError for something that the user gave and that cannot be used, unless --unmatched=skip."""
        if self.unmatched != "skip":
            raise InputError(f"{problem} To leave out {what} on purpose, pass --unmatched=skip.")
        _LOG.info("left out %s. %s", what, problem)


@dataclasses.dataclass(frozen=True)
class Listing:
    """Settings for what a label column or a list of incidents may leave ambiguous."""

    anomalous: str | None = setting(
        None,
        "The values that mark an anomaly, such as -1 or leak,burst. "
        "All others are normal. In a list, 'all' takes every row.",
    )
    unknown: str | None = setting(
        None, "The values of --label_column that mean that a row has no label, such as -999, or 'empty'."
    )
    start_column: str | None = setting(
        None, "The column of --labels that holds each incident's start. Default: detected."
    )
    end_column: str | None = setting(
        None, "The column of --labels that holds each incident's end, or 'none'. Default: detected."
    )
    duration_column: str | None = setting(
        None, "The column of --labels that holds each incident's duration, or 'none'. Default: detected."
    )
    duration_unit: str | None = setting(
        None,
        "The unit of the incidents' durations, if they are written without one.",
        choices=("ms", "s", "min", "h", "d"),
    )
    owner_column: str | None = setting(
        None, "The column of --labels that names each incident's series, or 'none' for all series. Default: detected."
    )
    kind_column: str | None = setting(
        None, "The column of --labels that holds each incident's kind or cause, or 'none'. Default: detected."
    )
    labels_sheet: str | None = setting(None, "The sheet of a workbook that holds the incidents.")


@dataclasses.dataclass(frozen=True)
class Remote:
    """A Prometheus server, and what to ask it for."""

    prometheus: str | None = setting(
        None,
        "The URL of a Prometheus server. A bearer token is taken from WETAS_PROMETHEUS_TOKEN, "
        "and other headers, such as 'X-Scope-OrgID: tenant', from WETAS_PROMETHEUS_HEADERS.",
    )
    query: Sequence[str] = setting(
        (),
        "A PromQL expression, or NAME=EXPR to name its channel. It may be repeated. "
        "Default: for predict and watch, the queries that the model was trained on.",
    )
    start: str | None = setting(
        None,
        "The first time to read: 2025-03-04T06:00Z, a Unix time, or a duration before now such as 7d. "
        "Default: 14 days before --end for training, a day for predict, and eight windows for watch.",
    )
    end: str | None = setting(None, "The last time to read, written like --start. Default: now; watch has no end.")
    step: str | None = setting(
        None, "The time between rows, such as 15s. Default: the step that the model was trained with, or else 1min."
    )
    delay: str = setting(
        "30s", "How long to wait before a row is read, so that its samples have reached the server. Default: 30s."
    )
    timeout: str = setting("30s", "How long the server may take to answer one request. Default: 30s.")
    accept_partial: bool = setting(False, "Goes on if an answer is incomplete, or lacks a query or a series' channel.")
    # The first time, the last time and the step, in milliseconds. A run sets this once it has fixed them.
    span: tuple[int, int, int] | None = None


@dataclasses.dataclass(frozen=True)
class Source:
    """Where the data and its labels are, and how to cut them into windows and splits."""

    dataset: str | None = setting(
        None,
        "A named dataset: ghl_sim (simulated, built in), emg, ghl, smd or subway. "
        "Default: ghl_sim, unless --data is given.",
    )
    data: str | None = setting(None, "Your data: a file, a folder (searched recursively) or an archive.")
    labels: str | None = setting(
        None,
        "A table that lists incidents, as periods (start, end) or as moments. "
        "It may also be a folder with one such table for each series.",
    )
    label_column: str | None = setting(None, "The column that marks anomalous rows.")
    label_kind: str | None = setting(
        None,
        "Whether a labelled stretch is anomalous throughout (exact) or only somewhere within it (coarse). "
        "Default: exact for --label_column, coarse for --labels.",
        choices=("exact", "coarse"),
    )
    window: str | None = setting(
        None,
        "The length of the windows that the data is cut into, in rows (600) or as a duration (1h). "
        "Default: chosen from the labelled stretches, and from what is found in them.",
    )
    ignore_columns: tuple[str, ...] = setting((), "Columns to leave out, separated by commas.")
    keep_columns: tuple[str, ...] = setting((), "Columns to use although they look like a label or a clock.")
    split: str | None = setting(
        None,
        "How the data is divided for training, validation and test: time cuts each series in time order, series keeps "
        "each series whole, and window deals out single windows. Default: time, where that works.",
        choices=("time", "series", "window"),
    )
    shares: str | None = setting(None, "The shares of the data for training, validation and test. Default: 5:2:3.")
    resnet_weights: str | None = setting(
        None, "For video: a file of ResNet weights in torchvision's or timm's layout, in place of the download."
    )
    dialect: Dialect = Dialect()
    listing: Listing = Listing()
    reviewed: str | None = setting(
        None, "A file of your verdicts on segments (series,start,end,label), such as the report's reviewed.csv."
    )
    video_features: str | None = setting(
        None,
        "The features that are computed from each frame of a video. "
        "Default: flow, but resnet34 for subway and with --resnet_weights.",
        choices=CHOICES,
    )
    signal_features: str | None = setting(
        None,
        "Whether samples become a log-mel spectrogram (mel) or stay as they are (raw). "
        "Default: mel for sound and vibration.",
        choices=("mel", "raw"),
    )
    top_frequency: float | None = setting(
        None, "The upper end of the log-mel bands, in Hz. Default: half the lowest sampling rate."
    )
    remote: Remote = Remote()

    @property
    def name(self) -> str | None:
        """The name of the dataset in lower case, or None for the user's own data."""
        return self.dataset.lower() if self.dataset else None if self.data or self.remote.prometheus else "ghl_sim"

    @property
    def has_only_verdicts(self) -> bool:
        return bool(self.reviewed) and not (self.name or self.labels or self.label_column)
