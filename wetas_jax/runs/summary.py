"""The lines with which `train` ends: what was found, how far to trust it, and what to do next."""

import dataclasses
import shlex
import shutil
import sys
from pathlib import Path
from typing import Any

from wetas_jax.base import run_files
from wetas_jax.data.loading import PUBLISHED
from wetas_jax.data.prometheus.server import address
from wetas_jax.data.reading import Reading
from wetas_jax.data.source import Source
from wetas_jax.report import wording
from wetas_jax.runs import workdir
from wetas_jax.runs.opening import open_model
from wetas_jax.runs.outcome import FEW_INCIDENTS
from wetas_jax.runs.run import Finished
from wetas_jax.runs.streaming import obstacle
from wetas_jax.training.model import Model


def summary(source: Source, finished: Finished) -> str:
    """Returns the summary of a finished run. It speaks of the test split, or of validation if there is none."""
    folder, metrics, model = finished
    places = [
        f"All figures are in {folder / run_files.METRICS}.",
        f"To see and review the segments, open {folder / run_files.REPORT} in a browser.",
    ]
    if workdir.read_config(folder)["format_version"] < run_files.FORMAT_VERSION:
        return "\n".join(["An earlier release finished this run, and it was left as it is.", *places])
    split = "valid" if metrics["test"]["incidents"] is None else "test"
    steps = _next_step(source, folder, model or open_model(folder))
    return "\n".join([*_findings(folder, metrics, split), *_trust(metrics, split), *places, *steps])


def of_scan(source: Source, finished: Finished) -> str:
    """Returns the lines with which `scan` ends."""
    folder, metrics, _ = finished
    rate = "" if (weekly := metrics["alarms_per_week"]) is None else f", which is {wording.number(weekly)} a week"
    lines = [
        f"The scan marked {wording.counted(metrics['segments'], 'segment')}{rate} (see --alarms_per_week).",
        *["The data is simulated."] * metrics["simulated"],
        f"warning: Do not rely on this model: {metrics['doubt']}",
        f"Open {folder / run_files.REPORT} in a browser, judge the first twenty segments, and download the verdicts.",
        "Next, train on them:",
    ]
    url = source.remote.prometheus and address(source.remote.prometheus).url
    flags = _reading_flags(source) | {"prometheus": url, "window": None, "reviewed": "reviewed.csv"}
    return "\n".join([*lines, command("train", **flags)])


def _findings(folder: Path, metrics: dict[str, Any], split: str) -> list[str]:
    lines = [wording.summary(split, metrics), wording.accuracy(metrics[split]), wording.rival(metrics["rule"])]
    lines.append(wording.kinds(metrics.get("kinds")))
    if (folder / run_files.UNLISTED).exists():
        share = metrics["unlisted_share"]
        missing = "" if share is None else f"About {share:.0%} of the anomalies seem to be missing from the labels. "
        lines.append(f"{missing}The likeliest further incidents are in {folder / run_files.UNLISTED}, for review.")
    return list(filter(None, lines))


def _trust(metrics: dict[str, Any], split: str) -> list[str]:
    count = metrics[split]["incidents"]
    lines = ["The data is simulated, so these figures say nothing about real data."] * metrics["simulated"]
    if not count:
        lines.append("Without an incident, the figures cannot show whether the model catches anomalies.")
    elif count < FEW_INCIDENTS:
        lines.append(f"The figures rest on only {wording.counted(count, 'incident')}, so they are rough.")
    lines += filter(None, [wording.provenance(metrics)])
    if metrics["doubt"]:
        return [*lines, f"warning: Do not rely on this model: {metrics['doubt']}"]
    return [*lines, "The run's checks found no reason to distrust the model."]


def _next_step(source: Source, folder: Path, model: Model) -> list[str]:
    """Returns a sentence and the command that a user is likely to want next, ready to be pasted into a shell."""
    streams = not obstacle(model)
    if source.name == "ghl_sim":
        own_files = command("train", data="log.csv", labels="incidents.csv")
        return ["Next, train on your own log and its list of incidents. Put in the names of your files:", own_files]
    if source.name in (*PUBLISHED, "subway"):
        table = command("experiments", "main", **_reading_flags(source), size="small")
        return ["Next, compare WETAS with the paper's baselines. This trains many models:", table]
    remote = address(source.remote.prometheus) if source.remote.prometheus else None
    has_secrets = bool(remote and (remote.login or remote.parameters))
    login = ["The URL is shown without its user, password and parameters, so add them again."] * has_secrets
    if model.doubt:
        flags = _reading_flags(source) | {"prometheus": remote and remote.url}
        return ["Next, check how the data and the labels are read:", command("inspect", **flags), *login]
    if remote:
        name, aim = ("watch", "get an event as each anomaly begins") if streams else ("predict", "segment the last day")
        return [f"Next, {aim}:", command(name, workdir=folder, prometheus=remote.url), *login]
    if not _can_be_input(source, model):
        return ["Next, segment new data. Put in its name:", command("predict", workdir=folder, input="NEW_DATA")]
    spelling = {name: getattr(source.dialect, name) for name in ("date_order", "ignore_files", "unmatched")}
    lines = [
        "Next, list the segments of all this data, or name new data as --input:",
        command("predict", workdir=folder, input=source.data, **spelling),
    ]
    return lines + ["To follow a growing log instead, see `wetas watch --help`."] * (streams and _is_table(model))


def command(name: str, *arguments: str, **flags: Any) -> str:
    """Returns an indented command line. A flag whose value is a list is repeated, and an empty one is left out."""
    # The README's first run does not activate its environment, and then the shell does not know `wetas`.
    on_path = shutil.which("wetas")
    is_ours = on_path and Path(on_path).parent == Path(sys.executable).parent
    words = [*(["wetas", name] if is_ours else [sys.executable, "-m", f"wetas_jax.{name}"]), *arguments]
    for flag, value in flags.items():
        words += [f"--{flag}={one}" for one in (value if isinstance(value, list) else [value]) if one]
    return f"  {shlex.join(words)}"


def _reading_flags(source: Source) -> dict[str, Any]:
    """Returns the flags with which another command reads the same data as training did, apart from --prometheus."""
    flags = dataclasses.asdict(source)
    remote = flags.pop("remote")
    flags |= flags.pop("dialect") | flags.pop("listing")
    flags |= {name: ",".join(flags[name]) for name in ("ignore_columns", "keep_columns")}
    return flags | {"query": list(remote["query"])} | {name: remote[name] for name in ("start", "end", "step")}


def _can_be_input(source: Source, model: Model) -> bool:
    """Returns whether `predict` can read the training data as it is.

    It cannot read the authors' layout, whose models store nothing on reading, or a folder that also holds the labels.
    """
    if not source.data or model.reading == Reading():
        return False
    data = Path(source.data).expanduser().resolve()
    return not any(data in Path(one).expanduser().resolve().parents for one in (source.labels, source.reviewed) if one)


def _is_table(model: Model) -> bool:
    return not (model.reading.video_features or model.reading.spectra)
