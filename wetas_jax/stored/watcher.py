"""Brings a watcher's state of version 2 up to date. That version stored the private fields of its classes."""

from typing import Any

Plain = dict[str, Any]


def from_version_2(header: Plain) -> Plain:
    """Returns the state in the form of version 3. The arrays stay where they are in the file."""
    objects: list[Plain] = []

    def _resolved(value: Any) -> Any:
        if isinstance(value, list):
            return [_resolved(one) for one in value]
        if not isinstance(value, dict):
            return value
        if "dict" in value:
            return {name: _resolved(one) for name, one in value["dict"].items()}
        return objects[value["object"]] if "object" in value else value.get("scalar")  # The model was only named.

    for one in header["objects"]:  # An object refers only to those before it. An array has no fields.
        fields = _resolved(one["fields"]) if "fields" in one else one
        objects.append({name.removeprefix("_"): value for name, value in fields.items()})
    state = _resolved(header["state"])
    tracks, tally, spelling = state["core"]
    (offset, signature), layout = state.get("bookmark", (0, "")), state.get("layout")
    text_format = layout and dict(zip(("encoding", "separator", "columns", "has_header"), layout, strict=True))
    status = {"last_rows": {}, "failed_steps": 0, "last_opens": {}, "events": {}}
    return {
        "follows_prometheus": "done" in state,
        "sensitivity": state.get("sensitivity"),
        "place": {
            "bookmark": {"offset": offset, "signature": signature},
            "format": text_format,
            "done": state.get("done"),
        },
        "stream": {
            "tracks": {name: _track(one) for name, one in tracks.items()},
            "skipped": tally["counts"],
            "passed_over": {},
            "spelling": spelling,
        },
        "status": status | state.get("status", {}),
        "unprinted": state.get("unprinted", []),
    }


def _track(track: Plain) -> Plain:
    """Most fields have only lost their underscore. Those that version 3 does not know are ignored when it is read."""
    finder, alerts = track["finder"], track["alerts"]
    points, measurer = finder["points"], finder["measurer"]
    follower = measurer["follower"]
    trail = follower and {"recent": follower["recent"], "errors": follower["clock"] and follower["clock"]["errors"]}
    progress = {
        "waiting": points["opening"],
        "has_begun": points["range"] is not None,
        "extremes": points["range"],
        "slow_step": points["slow"],
    }
    return track | {
        "alerts": {"last_expected": []} | alerts,  # The first states of version 2 lack that field.
        "finder": {
            "progress": points | progress | {"taken": track["looked_at"], "filled": {}},
            "windowing": finder | {"measurer": measurer | {"trail": trail}},
            "settling": finder["segments"],
        },
    }
