"""The report, in headless Chromium."""

import base64
import dataclasses
import io
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import recordings
import simulated
import soundfile
from exports import save
from streams import reader_of
from videos import block_frames, write_video

from wetas_jax.data.labels import reviews
from wetas_jax.data.series import Series, Standing, covered, runs
from wetas_jax.data.source import Dialect, Source
from wetas_jax.data.splits.windows import Windows
from wetas_jax.explaining.precedents import Match
from wetas_jax.explaining.traces import Trace, Usual
from wetas_jax.predicting.command import Targets, predict_path
from wetas_jax.report import packing
from wetas_jax.report.page import render
from wetas_jax.report.queue import Part
from wetas_jax.runs import run
from wetas_jax.runs.opening import open_model
from wetas_jax.runs.segment_table import segment_table
from wetas_jax.training.model import Prediction

MACHINE, CHANNEL = '=1+"</script><img src=x onerror=alert(1)>', "<b>temp</b> & °C"
CONFIG = simulated.tiny_config("fast")
# The share of a lane's height that its dark line spans, in the column of pixels where that is most.
TALLEST = """() => {
  const canvas = document.querySelector("#lanes canvas"), {width, height} = canvas;
  const {data} = canvas.getContext("2d").getImageData(0, 0, width, height);
  let best = [0, 0];
  for (let x = GUTTER; x < width; x++) for (let y = 0; y < height; y++) {
    const at = 4 * (y * width + x);
    if (data[at + 3] > 60 && data[at] < 130 && 1 - y / height > best[0])
      best = [1 - y / height, (x - GUTTER) / (width - GUTTER)];
  }
  return best;
}"""


def part_with(prediction, table):
    """A part whose segments no model found."""
    values = prediction.windows.series[0].values[:1]
    usual = Usual(*[np.ones(values.shape[1])] * 4)
    return Part(
        None,
        prediction,
        table,
        [Trace.of(usual, values)] * len(table),
        [Match(-1, "", 0)] * len(table),
        [usual] * len(prediction.marked),
    )


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not path and not os.environ.get("WETAS_REQUIRE_BROWSER"):
        pytest.skip("no Chromium is installed to open the report in")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=["--host-resolver-rules=MAP * ~NOTFOUND"])


@pytest.fixture
def open_page(browser):
    context, problems = browser.new_context(offline=True, has_touch=True, viewport={"width": 1366, "height": 768}), []
    page = context.new_page()
    page.on("pageerror", problems.append)
    page.on("dialog", problems.append)
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("request", lambda request: request.url.startswith(("file:", "blob:")) or problems.append(request.url))

    def go(path):
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        return page

    yield go
    context.close()
    assert not problems


@pytest.fixture(scope="module")
def trained(tmp_path_factory, browser):
    """Two machines take turns in one file, so a point's position is not its row."""
    folder = tmp_path_factory.mktemp("review")
    parts = [simulated.frame(100, seed).assign(machine=name) for seed, name in enumerate([MACHINE, "b"])]
    table = pd.concat(parts).sort_values("time", kind="stable").rename(columns={"temp °C": CHANNEL})
    table.to_csv(folder / "log.csv", index=False)
    source = Source(data=str(folder / "log.csv"), label_column="alarm", window="100")
    run.run(source, CONFIG, folder / "run")
    return folder, source


def rows_shown(page):
    text = page.inner_text("#current").split("rows ")[1].split(" ·")[0]
    return [int(row.replace(",", "")) for row in text.split(" to ")]


def downloaded(page, path):
    with page.expect_download() as download:
        page.click("#download")
    download.value.save_as(path)
    return pd.read_csv(path).to_numpy().tolist()


def test_a_segment_opens_with_its_entry_and_may_be_real_with_unsure_ends(tmp_path, open_page):
    table = simulated.frame()
    entries = runs(table.pop("alarm").to_numpy())[::3] + np.array([-90, 40])
    table.to_csv(tmp_path / "log.csv", index=False)
    pd.DataFrame(entries, columns=["start_row", "end_row"]).to_csv(tmp_path / "list.csv", index=False)
    source = Source(data=str(tmp_path / "log.csv"), labels=str(tmp_path / "list.csv"), window="100")
    metrics = run.run(source, CONFIG, tmp_path / "run")
    page = open_page(tmp_path / "run" / "report.html")
    page.select_option("#order", "position")
    (start, end), (first, last) = rows_shown(page), page.evaluate("[page.chart.from, page.chart.to]")
    assert first <= entries[0, 0] <= start and end <= entries[0, 1] < last - 50
    page.keyboard.press("e")
    assert downloaded(page, tmp_path / "reviewed.csv")[0][1:4] == [start, end, "rough"]
    (series,) = run.read(dataclasses.replace(source, reviewed=str(tmp_path / "reviewed.csv"))).undivided.series
    assert runs(series.stands(Standing.ROUGH)).tolist() == [[start, end]]

    text, headline = page.inner_text("body"), page.inner_text("#alerts tbody tr td >> nth=1")
    assert metrics["rule"]["description"] in text and "Metrics" not in text and "learning_rate" not in text
    assert headline == page.inner_text("#trade-off tr.default td >> nth=1")


def test_review_download_and_train_again(trained, open_page):
    folder, source = trained
    page = open_page(folder / "run" / "report.html")
    assert MACHINE in page.inner_text("#series") and CHANNEL in page.inner_text("#lanes")
    page.select_option("#order", "position")
    rejected = rows_shown(page)
    page.keyboard.press("r")
    start, end = rows_shown(page)
    handle, width = page.locator("#end-handle").bounding_box(), page.evaluate("page.chart.to - page.chart.from")
    page.mouse.move(x := handle["x"] + 8, y := handle["y"] + 50)
    page.mouse.down()
    page.mouse.move(x + 5 * page.locator("#surface").bounding_box()["width"] / width, y, steps=4)
    page.mouse.up()
    assert rows_shown(page) == [start, end + 10]  # Five points of one machine.
    page.keyboard.press("]")
    page.keyboard.press("u")
    page.keyboard.press("ArrowRight")
    page.keyboard.press("a")

    page = open_page(folder / "run" / "report.html")
    page.keyboard.press("u")
    expected = [["'" + MACHINE, *rejected, "normal"], ["'" + MACHINE, start, end + 10, "anomaly"]]
    times = pd.read_csv(folder / "log.csv").time
    expected = [[*line, times[line[1]], times[line[2] - 1]] for line in expected]
    assert downloaded(page, folder / "reviewed.csv") == expected

    again = dataclasses.replace(source, reviewed=str(folder / "reviewed.csv"))
    truth = pd.Series((one := run.read(again).splits["train"][0]).point_labels, one.rows)
    assert not truth.loc[rejected[0] : rejected[1] - 1].any() and truth.loc[start : end + 9].all()
    metrics = run.run(again, CONFIG, folder / "again")
    assert metrics["point_labels"] and metrics["test"]["f1"] > 0.8
    assert downloaded(open_page(folder / "again" / "report.html"), folder / "carried.csv") == expected


def test_a_segment_has_its_reason_and_precedent_and_its_kind_can_be_corrected(tmp_path, open_page):
    table = simulated.frame()
    entries = pd.DataFrame(runs(table.pop("alarm").to_numpy()), columns=["start_row", "end_row"])
    table.to_csv(tmp_path / "log.csv", index=False)
    entries.assign(kind=MACHINE, note=CHANNEL).to_csv(tmp_path / "list.csv", index=False)
    source = Source(data=str(tmp_path / "log.csv"), labels=str(tmp_path / "list.csv"), window="100")
    run.run(source, CONFIG, tmp_path / "run")
    page = open_page(tmp_path / "run" / "report.html")
    page.select_option("#order", "confidence")
    assert page.inner_text("#reason").startswith("temp °C is") and page.inner_text("#lanes span >> nth=0") == "temp °C"
    assert CHANNEL in page.inner_text("#precedent") and page.locator("#precedent svg").count() == 2
    assert MACHINE in page.inner_text("#guess") and page.inner_text("#accuracy tbody").split("\t")[0] == MACHINE
    page.click("#cause")
    page.keyboard.type('=a "rare" one\n')
    assert [line[3::3] for line in downloaded(page, tmp_path / "reviewed.csv")] == [["rough", '\'=a "rare" one']]
    again = dataclasses.replace(source, reviewed=str(tmp_path / "reviewed.csv"))
    assert [one.kind for one in run.read(again).undivided.series[0].entries if one.is_verdict] == ['=a "rare" one']


def test_a_segment_can_be_added_and_confidence_orders_them(trained, open_page, tmp_path):
    page = open_page(trained[0] / "run" / "report.html")
    page.select_option("#order", "confidence")
    confidences = [float(text) for text in page.locator("#list span:last-child").all_inner_texts() if text != "missed"]
    assert len(confidences) > 50 and confidences == sorted(confidences, reverse=True)
    page.select_option("#series", label="b")
    box = page.locator("#surface").bounding_box()
    page.keyboard.down("Shift")
    page.mouse.move(box["x"] + 0.25 * box["width"], box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 50, steps=3)
    page.mouse.up()
    page.keyboard.up("Shift")
    ((name, start, end, label, _, _),) = downloaded(page, tmp_path / "added.csv")
    assert (name, label) == ("b", "anomaly") and [start, end] == pytest.approx([5000, 10_000], abs=30)


# The scores at which the last lane is crossed by a line in the threshold's colour.
THRESHOLD = """() => {
  const {plot} = page.chart.lanes.at(-1), {width, height} = plot.ctx.canvas, found = [];
  for (let y = 0; y < height; y++) {
    const {data} = plot.ctx.getImageData(0, y, width, 1);
    const purple = data.filter((value, at) => at % 4 === 2 && value === 0xa0).length;
    if (purple > width / 4) found.push(plot.posToVal(y + 0.5, "y", true));
  }
  return found;
}"""


def test_values_dates_and_the_axis_can_be_read_on_a_laptop_and_a_phone(trained, open_page):
    page, table = open_page(trained[0] / "run" / "report.html"), pd.read_csv(trained[0] / "log.csv")
    assert "instance" not in page.inner_text("body").lower()
    assert "level" in page.inner_text(".key") and "threshold" not in page.inner_text(".key")
    assert page.locator("#headings span").all_inner_texts() == ["Series", "Start time", "Confidence"]
    first = table.loc[rows_shown(page)[0]]
    assert page.locator("#list [aria-current] span").all_inner_texts()[:2] == [first.machine, first.time]
    points = json.loads((trained[0] / "run" / "metrics.json").read_text())["trade_off"]["points"]
    assert page.locator("#trade-off tbody tr").count() == len(points) and page.is_visible("#trade-off .mark.default")

    for point, size, share in ((page.mouse.move, (1366, 768), 0.5), (page.touchscreen.tap, (360, 640), 0.1)):
        page.set_viewport_size({"width": size[0], "height": size[1]})
        page.evaluate("document.getElementById('overview').scrollIntoView()")
        box = page.locator("#surface").bounding_box()
        point(box["x"] + share * box["width"], box["y"] + 20)
        time, row = page.inner_text("#readout").split("\nrow ")
        line, names = table.loc[int(row.replace(",", ""))], page.locator("#lanes .lane > span").all_inner_texts()
        *values, score = map(float, page.locator("#lanes output").all_inner_texts())
        assert time == line.time and values == pytest.approx(line[names[:-1]].tolist(), abs=0.07)
        assert round(score) == line.alarm == (share == 0.5)
    for top in (-300, -100):
        page.evaluate("(top) => (scrollBy(0, document.getElementById('chart').getBoundingClientRect().top + top))", top)
        axis, buttons = (page.locator(name).bounding_box() for name in ("#axis", "#actions"))
        assert 0 < axis["y"] <= buttons["y"] - axis["height"] + 1 < 640 and page.locator("#ticks span").count()
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_downloads_have_exact_times_and_edits_stay_with_their_times(trained, open_page, tmp_path, monkeypatch):
    model, marked = open_model(trained[0] / "run").at_sensitivity(0.8), covered(np.array([[50, 70]]), 200)

    def opened(times):
        series = Series("log", np.zeros((200, 3)), times=times)
        prediction = Prediction(Windows([series], 100), [marked * 8.0 - 4], [marked], np.ones(2, bool))
        part = part_with(prediction, pd.DataFrame({"score": [0.9], "channels": [""]}))
        page = open_page(save(tmp_path, "r.html", render("log", "", model, [part])))
        assert page.is_disabled("#download")  # The verdict on the same scores at other times has not come along.
        page.keyboard.press("a")
        return page, page.evaluate("[...Array(200).keys()].map((position) => page.signals.stamp(position))")

    page, _ = opened(None)
    assert downloaded(page, tmp_path / "rows.csv") == [["log", 50, 70, "anomaly"]]
    assert page.locator("#headings span").all_inner_texts() == ["Start row", "Score"]
    odds = np.exp(model.decision["level"]) / 4
    assert page.evaluate(THRESHOLD) == pytest.approx([odds / (1 + odds)], abs=0.02)

    steps = np.random.default_rng(0).integers(1, 120_000_000, 200).cumsum()
    uneven = pd.Timestamp("2024-11-03 00:30", tz="America/St_Johns") + pd.to_timedelta(steps, unit="us")
    assert opened(uneven)[1] == [time.isoformat(" ", "microseconds") for time in uneven]
    assert list(map(float, opened(pd.Index(steps / 1e9))[1])) == pytest.approx(steps / 1e9, abs=1e-12)
    monkeypatch.setattr(packing, "_MOST_KNOTS", 40)
    stamps = pd.to_datetime(opened(uneven)[1], utc=True)
    known = np.flatnonzero(stamps.notna())
    assert {50, 69} <= set(known) and len(known) < 150
    assert (uneven.get_indexer(stamps[known], "nearest") == known).all()


def test_a_spike_shows_at_every_zoom(trained, open_page, tmp_path, monkeypatch):
    """With so little room, a bucket holds as many points as it would at millions of rows."""
    monkeypatch.setattr(packing, "_BYTES", 8000)
    model, values = open_model(trained[0] / "run"), simulated.series("pulses", 200).values
    prediction = model.predict(inputs := model.inputs([Series("long", values)]))
    table = segment_table(model, inputs, prediction)
    values[spike := 12_677, 0] = 60
    (tmp_path / "long.html").write_text(render("long", "", model, [part_with(prediction, table)]), encoding="utf-8")
    page = open_page(tmp_path / "long.html")
    page.evaluate("page.chart.setChannels([0])")
    for width in (20_000, 3000, 200, 10):
        first = max(0, spike - 0.7 * width) if width < 20_000 else 0
        page.evaluate("([from, to]) => page.chart.show(page.chart.track, from, to)", [first, first + width])
        height, place = page.evaluate(TALLEST)
        assert height > 0.85 and place == pytest.approx((spike + 0.5 - first) / width, abs=0.01)


def test_a_video_needs_no_weights_and_shows_its_frames(tmp_path, open_page):
    fast = np.arange(500) % 50 // 10 == 1
    write_video(tmp_path / "walk.mkv", block_frames(np.where(fast, 6, 2)))
    (tmp_path / "events.csv").write_text("frame\n" + "\n".join(map(str, range(12, 500, 50))))
    source = Source(data=str(tmp_path / "walk.mkv"), labels=str(tmp_path / "events.csv"), window="25")
    source = dataclasses.replace(source, ignore_columns=("Brightness",), video_features="motion")
    run.run(source, simulated.tiny_config("fast"), tmp_path / "run")
    assert open_page(tmp_path / "run" / "report.html").locator("#frames .within").count() == 3
    # Twice the frame rate, in an archive.
    write_video(tmp_path / "new" / "new.mkv", block_frames(np.where(fast[:50], 3, 1).repeat(2)), 20)
    archive = shutil.make_archive(tmp_path / "new", "zip", tmp_path / "new")
    targets = tmp_path / "s.csv", None, tmp_path / "r.html"
    predict_path(tmp_path / "run", Path(archive), Dialect(), Targets(*targets), None, "auto")
    ((start, end),) = pd.read_csv(targets[0])[["start", "end"]].to_numpy()
    assert abs(start - 20) <= 2 and abs(end - 40) <= 2
    page = open_page(targets[2])
    captions = page.locator("#frames figcaption").all_inner_texts()
    assert captions[0].startswith("before") and captions[1] == f"frame {start}" and captions[4].startswith("after")
    assert page.evaluate("[...document.images].map((image) => image.naturalWidth)") == [224] * 5


# The share of the spectrogram's height and width at which its upper half is darkest.
DARKEST = """() => {
  const canvas = document.getElementById("spectrogram"), {width, height} = canvas;
  const {data} = canvas.getContext("2d").getImageData(0, 0, width, height / 2);
  let best = 4 * GUTTER;
  for (let at = 0; at < data.length; at += 4) if ((at / 4) % width >= GUTTER && data[at] < data[best]) best = at;
  return [1 - Math.floor(best / 4 / width) / height, (((best / 4) % width) - GUTTER) / (width - GUTTER)];
}"""


def test_a_recording_shows_its_spectrogram_and_plays_a_segment(tmp_path, open_page, caplog):
    path = save(tmp_path, "simulated.flac", recordings.sound(recordings.hum(4, 6000, [(2.0, 2.3)]), 6000, "FLAC"))
    labels = save(tmp_path, "track.txt", "2.000000\t2.300000\tchirp\n")
    dataset = run.read(Source(data=str(path), labels=str(labels), window="500", split="series"))
    (series,), model = dataset.splits["train"], reader_of(dataset)
    marked = covered(series.incidents, len(series))
    prediction = Prediction(Windows([series], 500), [marked * 8.0 - 4], [marked], np.ones(1, bool))
    part = part_with(prediction, pd.DataFrame({"score": [0.9], "channels": [""]}))
    page = open_page(save(tmp_path, "r.html", render("sound", "", model, [part], footage=dataset.footage)))
    height, place = page.evaluate(DARKEST)
    assert height == pytest.approx(np.log1p(1500 / 700) / np.log1p(3000 / 700), abs=0.04) and 0.37 < place < 0.63
    page.keyboard.press("p")
    page.wait_for_function("() => document.getElementById('sound').currentTime > 0")
    wave, rate = soundfile.read(io.BytesIO(base64.b64decode(page.get_attribute("#sound", "src").partition(",")[2])))
    tone = np.abs(np.convolve(wave * np.exp(2j * np.pi * 1500 * np.arange(len(wave)) / rate), np.ones(80), "same"))
    start, end = np.flatnonzero(tone > tone.max() / 2)[[0, -1]] / rate
    assert end - start == pytest.approx(0.3, abs=0.02) and 0.18 < start < 0.36  # MP3 may begin with a short silence.
    page.keyboard.press("a")
    downloaded(page, tmp_path / "reviewed.csv")
    (again,) = reviews.applied(dataset, reviews.read(tmp_path / "reviewed.csv", Dialect())).splits["train"]
    assert (again.stands(Standing.ANOMALY) == marked).all() and "such verdict" not in caplog.text
