"""Runs the manual's commands and Python snippets on simulated files, or says why one is only checked."""

import configparser
import contextlib
import gzip
import importlib
import io
import json
import re
import shlex
import subprocess
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import simulated
from mock_prometheus import until, watching, wetas
from numpy.testing import assert_allclose
from pages import PAGES, ROOT, blocks, commands, languages

import wetas_jax
from wetas_jax.data.series import runs
from wetas_jax.study import first_steps

# The `wetas` commands of these pages are run in the pages' order, unless `NOT_RUN` gives a reason against one.
GUIDES = (
    "README.md",
    "docs/walk-through.md",
    "docs/data.md",
    "docs/prediction.md",
    "docs/live.md",
    "docs/training.md",
    "docs/experiments.md",
    "CHANGELOG.md",
)
# The tests that run the blocks of a page and a language.
RUN_BY = {
    ("docs/prediction.md", "python"): "tests/manual/test_examples.py",
    ("docs/soft-dtw.md", "python"): "tests/dtw/test_manual.py",
    ("docs/baselines.md", "python"): "tests/methods/test_adding.py",
    ("docs/prometheus.md", "bash"): "tests/data/prometheus/test_guide.py",
    ("docs/operating.md", "bash"): "tests/manual/test_operating.py",
}
# The commands that are only checked, by a pattern, with the reason.
NOT_RUN = {
    r"^wetas train$": "It simulates a plant and compiles for another shape, which takes too long.",
    r"^wetas .*--dataset=": "It needs a published dataset or the whole simulated plant, and trains for minutes.",
    r"^wetas experiments ": "It needs the suite's datasets or real clips, and trains many models.",
    r"^wetas .*(--data=(clips|songs)|--workdir=runs/songs)": "It needs real clips or recordings.",
    r"^wetas .*--prometheus=": "It needs a server. tests/data/prometheus/test_guide.py runs such commands against one.",
    r"^(wetas benchmark|python -m wetas_dtw\.)": "It measures this machine for minutes.",
    r"^launch/": "It needs a cluster, or starts several processes. tests/test_launch.py runs the launchers.",
    r"^(git pull|python3 -m venv|source |pip install)": "It changes the environment in which the tests run.",
    r"^(ruff|mypy|lint-imports|python -m pytest)": ".ci/run runs it.",
}
# With this interval, the manual's window of an hour has as many rows as that of the other tests. With their number of
# epochs too, the programs that they have compiled serve here as well.
INTERVAL = pd.Timedelta("1h") / simulated.WINDOW
EPOCHS = simulated.TINY["fast"]["epochs"]
SHORTER = {"train": [f"--epochs={EPOCHS}"], "simulate": ["--seconds=1000"]}
LOG, NEW = simulated.frame(), simulated.frame(10, seed=5)
TRUTH = runs(NEW.alarm.to_numpy())


def is_run(command):
    return not any(re.search(pattern, str(command)) for pattern in NOT_RUN)


def option(words, name):
    return next((word.partition("=")[2] for word in words if word.startswith(f"--{name}=")), None)


SHELL = [(page, one) for page in PAGES if (page, "bash") not in RUN_BY for one in commands(page)]
CHECKED = sorted({command for _, command in SHELL if not is_run(command)})


def test_every_block_is_accounted_for():
    assert not [(page, str(command)) for page, command in SHELL if is_run(command) and page not in GUIDES]
    assert {page for page in PAGES if blocks(page, "python")} == {page for page, kind in RUN_BY if kind == "python"}
    assert set().union(*map(languages, PAGES)) <= {"bash", "python", "csv", "yaml", "ini", "text"}
    for (page, _), test in RUN_BY.items():
        assert Path(page).name in (ROOT / test).read_text(encoding="utf-8")


def write_files():
    """Writes the files that the guides name. The list has the header of the manual's example."""
    log = LOG.assign(time=pd.date_range(LOG.time[0], periods=len(LOG), freq=INTERVAL))
    log.drop(columns="alarm").to_csv("log.csv", index=False)
    anomalies, times = runs(log.alarm.to_numpy()), log.time.astype(str).tolist()
    # Each incident is half a window long, so the window that `train` chooses by itself is an hour too.
    half = simulated.WINDOW // 2
    starts = [min(start, start - start % simulated.WINDOW + half) for start, _ in anomalies]
    incidents = [f"{times[start]},{times[start + half - 1]},heat,simulated" for start in starts]
    header = blocks("docs/walk-through.md", "csv")[-1].splitlines()[0]
    Path("incidents.csv").write_text("\n".join([header, *incidents, ""]))
    later = pd.date_range(log.time[0] + pd.Timedelta(days=10), periods=len(NEW), freq=INTERVAL)
    new = NEW.drop(columns="alarm").assign(time=later).to_csv(index=False).encode()
    listed = pd.DataFrame({"start": later[TRUTH[:, 0]], "end": later[TRUTH[:, 1] - 1]})
    listed.to_csv("later.csv", index=False)
    Path("logs").mkdir()
    for name in ("new.csv", "live.csv", "pump.csv", "export.csv", "logs/monday.csv"):
        Path(name).write_bytes(new)
    Path("new.csv.gz").write_bytes(gzip.compress(new))


def output_of(command):
    """Runs a `wetas` command in this process. A watcher is stopped once it has closed a segment."""
    program, name, *flags = command.words
    assert program == "wetas"
    with contextlib.ExitStack() as stack:
        if command.piped_from:
            producer = stack.enter_context(subprocess.Popen(command.piped_from, stdout=subprocess.PIPE, text=True))
            stack.callback(producer.kill)
            stack.enter_context(mock.patch("sys.stdin", producer.stdout))
        stdout = io.TextIOWrapper(written := io.BytesIO(), "utf-8", write_through=True)
        stack.enter_context(contextlib.redirect_stdout(stdout))
        if name == "watch":
            with watching(*flags):
                until(lambda: b'"close"' in written.getvalue())
        else:
            assert not wetas("__main__", name, *flags, *SHORTER.get(name, []))
        return written.getvalue().decode()


def check_output(words, output):
    if words[1] == "--version":
        assert output.split()[-1] in re.search("^## .*", PAGES["CHANGELOG.md"], re.MULTILINE)[0]
    elif words[1] == "inspect":
        assert "'flow', 'level', 'temp °C'" in output
        assert re.search(r"windows of \d+ rows" if option(words, "labels") else "wetas scan", output)
    elif words[1] == "scan":
        first = pd.read_csv(Path(option(words, "workdir"), "segments.csv"))[:20]
        verdicts = first_steps._verdicts(first, {"log": LOG.alarm.to_numpy()})  # The review is simulated.
        assert json.loads(output)["segments"] >= 20 and (verdicts.label == "anomaly").sum() > 16
        times = pd.read_csv("log.csv").time.to_numpy()
        verdicts = verdicts.assign(start_time=times[verdicts.start], end_time=times[verdicts.end - 1])
        verdicts[blocks("docs/labels.md", "csv")[-1].split()[0].split(",")].to_csv("reviewed.csv", index=False)
    elif words[1] == "evaluate":
        figures = json.loads(output)
        assert figures["model"]["incidents_caught"] == len(TRUTH) and not figures["missed"]["model"]
        assert all(f"`{key}`" in PAGES["docs/prediction.md"] for key in figures)
        assert not (report := option(words, "report")) or Path(report).stat().st_size
    elif words[1] == "train" and not option(words, "labels"):
        segments = wetas_jax.Segmenter.load(option(words, "workdir")).segments(pd.read_csv("new.csv"))
        assert_allclose(segments[["start", "end"]], TRUTH, atol=5)
        assert segments.reason.str.startswith("temp °C is ").all()
    elif words[1] == "train":
        metrics, run = json.loads(output), Path(option(words, "workdir"))
        assert metrics["reliable"] and metrics["test"]["incidents_caught"] == metrics["test"]["incidents"] > 0
        assert (run / "report.html").exists() and metrics["point_labels"] == bool(option(words, "reviewed"))
        assert (run / "unlisted.csv").exists() == ("--incomplete_labels" in words)
    elif words[1] == "predict":
        is_json, source = option(words, "format") == "jsonl", option(words, "output") or io.StringIO(output)
        segments = pd.read_json(source, lines=True) if is_json else pd.read_csv(source)
        assert_allclose(segments[["start", "end"]], TRUTH, atol=5)
        described = re.findall(
            r"^\| (`\w+`(?:, `\w+`)?) \|", PAGES["docs/prediction.md"].split("\n## ")[1], re.MULTILINE
        )
        assert list(segments) == re.findall(r"\w+", " ".join(described))
        assert all(Path(path).stat().st_size for name in ("scores", "report") if (path := option(words, name)))
    elif words[1] == "watch":
        events = [json.loads(line) for line in output.splitlines()]
        opened, closed = (next(one for one in events if one["event"] == kind) for kind in ("open", "close"))
        assert opened["id"] == closed["id"]
        assert_allclose([closed["start"], closed["end"]], TRUTH[0], atol=5)
    else:
        assert words[1] == "simulate" and len(output.split()) == int(option(words, "files"))
        assert all("DANGER" in pd.read_csv(path, nrows=1) for path in output.split())


def follow(page):
    runnable = [command for command in commands(page) if is_run(command)]
    assert runnable
    for command in runnable:
        check_output(command.words, output_of(command))


@pytest.fixture(scope="module")
def after_the_readme(tmp_path_factory):
    """A folder in which the README's commands have run. The other guides use the model that they trained."""
    with contextlib.chdir(folder := tmp_path_factory.mktemp("manual")):
        write_files()
        follow("README.md")
    return folder


@pytest.mark.parametrize("page", GUIDES[1:])
def test_a_guide_can_be_followed_after_the_readme(after_the_readme, page, monkeypatch):
    monkeypatch.chdir(after_the_readme)
    follow(page)


def test_the_python_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = wetas_jax.Segmenter.fit
    monkeypatch.setattr(wetas_jax.Segmenter, "fit", lambda model, *data: fit(model.set_params(epochs=EPOCHS), *data))
    exec("".join(blocks("docs/prediction.md", "python")), names := {})
    truth = np.zeros((120, 100), bool)
    truth[names["y"], 40:60] = True
    assert (names["marks"] == truth).mean() > 0.99 and names["scores"].shape == truth.shape
    ends = names["segments"][["start", "end"]].to_numpy().tolist()
    assert_allclose(ends, [[40, 60], [340, 360]], atol=2)
    assert [[one["start"], one["end"]] for one in names["events"] if one["event"] == "close"] == ends
    assert names["score"] > 0.9 and not names["score"]["missed"]["model"]
    assert wetas_jax.Segmenter.load("model").get_params()["sensitivity"] == 0.7


class AcceptedError(Exception):
    """Ends a command that has accepted its flags, at the point where its work would begin."""


def check_wetas(name, flags):
    """Lets the command parse and validate its flags. Empty files and folders stand in for its data."""
    for path in filter(None, (option(flags, one) for one in ("data", "labels", "input", "workdir"))):
        if Path(path).suffix:
            Path(path).touch()
        else:
            Path(path).mkdir(parents=True, exist_ok=True)
    work = "benchmark.importlib" if name == "benchmark" else "training.hosts.keep_compiled_programs"
    ending = mock.Mock(side_effect=AcceptedError, **{"import_module.side_effect": AcceptedError})
    with mock.patch(f"wetas_jax.{work}", ending), pytest.raises(AcceptedError):
        wetas(name, *flags)


@pytest.mark.parametrize("command", CHECKED, ids=str)
def test_a_command_that_is_not_run_is_accepted(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("socket.socket.connect", lambda *_: pytest.fail("The command began its work."))
    match command.words:
        case ("wetas", name, *flags):
            check_wetas(name, flags)
        case ("python", "-m", "wetas_dtw.check" | "wetas_dtw.benchmark" as module, *flags):
            tool = importlib.import_module(f"{module}.__main__")
            monkeypatch.setattr("sys.argv", [module, *flags])
            work = (tool, "check") if module.endswith("check") else (tool.timing, "machine")
            with mock.patch.object(*work, side_effect=AcceptedError), pytest.raises(AcceptedError):
                tool.main()
        case (launcher, *flags) if launcher.startswith("launch/"):
            printed = subprocess.check_output([ROOT / launcher, "--dry-run", *flags], text=True)
            passed_on = flags[flags.index("--") + 1 :] if "--" in flags else []
            assert printed and all(flag in printed for flag in passed_on)
            check_wetas(option(flags, "command") or "train", passed_on)
        case ("pip", "install", *_, requirement):
            (setup := configparser.ConfigParser()).read(ROOT / "setup.cfg")
            extras = re.fullmatch(r"\.(?:\[(.+)\])?", requirement)[1]
            assert not extras or set(extras.split(",")) <= set(setup["options.extras_require"])
        case ("git", *arguments):
            assert arguments == ["pull"]
        case ("python3", "-m", "venv", path) | ("source", path):
            assert Path(path).parts[0] == ".venv"
        case words:
            script = (ROOT / ".ci" / "run").read_text(encoding="utf-8")
            assert re.search(rf"^ *{re.escape(shlex.join(words))}( |$)", script, re.MULTILINE)
