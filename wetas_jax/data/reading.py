"""How the training data was read, which a model repeats on new data."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

# A record has these keys even where they hold the default, since an absent key marks an older record.
_ALWAYS_STORED = ("dialect", "label_column", "interval", "interval_in_seconds", "dated", "counter_step")


class Spectra(NamedTuple):
    """How samples become log-mel frames."""

    bands: Mapping[str, Any]  # The fields of `mel.Bands`.
    channels: Sequence[str]
    sheet: str | None


class Queried(NamedTuple):
    """What Prometheus was asked, and how its results were named. `naming.Naming` describes the labels."""

    query: Sequence[str]
    step: int  # Milliseconds.
    series_labels: Sequence[str] | None
    channel_labels: Mapping[str, Sequence[str]]
    usual_labels: Mapping[str, Mapping[str, str]]


@dataclasses.dataclass(frozen=True)
class Reading:
    """The names of the fields are the keys that a model stores. The defaults describe data that came as arrays."""

    # The fields of `Dialect` that also hold for new files.
    dialect: Mapping[str, str] = dataclasses.field(default_factory=lambda: {"sensor_grid": "none"})
    label_column: str | None = None
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)  # The unit of each channel that has one.
    # What is subtracted from each channel that lies so far from 0 that float32 would lose its changes.
    offsets: Mapping[str, float] = dataclasses.field(default_factory=dict)
    # Other lists of names for all the channels, which are tried if a table lacks the model's own.
    other_names: Sequence[Sequence[str]] = ()

    interval: float | None = None  # The time between points, if all series shared one.
    interval_in_seconds: bool = True  # If not, `interval` is in the unit of the time column.
    dated: bool | None = None  # Whether the times were dates, or None if that is not known.
    counters: Sequence[str] = ()  # The channels that are running totals, and are read as their rates.
    outages: bool = False  # Whether absent rows become points, because incidents lie where there are none.
    # Each column's words that are channels.
    states: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    counter_step: float | None = None  # The usual seconds between a counter's readings. Without it, rates are per row.

    # The preparation of a published dataset, which `resampling.resample` applies in this order.
    whole_seconds: bool = False
    every: int | None = None
    average: int | None = None
    standardise: bool = False

    spectra: Spectra | None = None
    prometheus: Queried | None = None

    video_features: str | None = None
    resnet_weights: str | None = None  # The path of the user's own file of weights.
    resnet_digest: str | None = None
    resnet_revision: str | None = None  # The commit of the Hub's repository that the weights came from.
    resnet_download: Sequence[str] | None = None  # The name, address and checksum of weights that came from elsewhere.

    @property
    def exact(self) -> list[str]:
        """The channels that need more digits than float32 has until they have become points."""
        return [*self.counters, *self.offsets]

    @property
    def is_prepared(self) -> bool:
        """Whether new files get a published dataset's preparation, which needs each file whole."""
        return bool(self.whole_seconds or self.every or self.average or self.standardise)


def to_record(reading: Reading) -> dict[str, Any]:
    """Returns the plain data that a model stores."""
    fields = {name: value for name, value in vars(reading).items() if value or name in _ALWAYS_STORED}
    return {name: value._asdict() if isinstance(value, Spectra | Queried) else value for name, value in fields.items()}


def from_record(record: Mapping[str, Any]) -> Reading:
    parts = {
        name: kind(**record[name]) for name, kind in (("spectra", Spectra), ("prometheus", Queried)) if name in record
    }
    return Reading(**{**record, **parts})
