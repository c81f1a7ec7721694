"""Brings the record of how a model's data was read up to date."""

import itertools
from collections.abc import Sequence
from typing import Any

from wetas_jax.data.cells.names import tidy_name
from wetas_jax.data.series import numbered_columns

# The second release downloaded these weights for every video, and stored only their digest.
TORCHVISION = "resnet34-b627a593.pth", "https://download.pytorch.org/models/resnet34-b627a593.pth", "b627a593"
_CODE_PAGES = "gb18030", "big5", "cp949", "cp932"  # Releases before format 4 confused these.


def migrate_reading(reading: dict[str, Any], format_version: int, columns: Sequence[str] = ()) -> dict[str, Any]:
    """Returns the record as today's release would have stored it. `columns` are the model's channels."""
    record = {"counter_step": reading.get("interval"), **reading}
    if "interval_in_seconds" not in record:  # The model is from before sensors were put on a common grid.
        record |= {"interval_in_seconds": False, "dialect": record.get("dialect", {}) | {"sensor_grid": "none"}}
    if record.get("resnet_digest"):
        record["video_features"] = record.get("video_features") or "resnet34"
        if not (record.get("resnet_weights") or record.get("resnet_revision")):
            record["resnet_download"] = list(TORCHVISION)
    if names := _other_names(list(columns), format_version):
        record["other_names"] = names
    return record


def _other_names(columns: list[str], format_version: int) -> list[list[str]]:
    """Returns the names that the channels may really have, if an earlier release misread the header."""
    if columns[:1] in (["#"], ["%"]):  # A comment mark shifted every name, so the channels are matched by position.
        return [list(numbered_columns(len(columns)))]
    if format_version >= 4 or all(ord(letter) < 0x100 for letter in "".join(columns)):
        return []
    return [
        [tidy_name(name.encode(read, "replace").decode(written, "replace")) for name in columns]
        for written, read in itertools.permutations(_CODE_PAGES, 2)
    ]
