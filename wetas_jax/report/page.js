// Connects the chart, the list of segments, the buttons and the keys.

const LISTED = 300; // The list shows at most this many segments, around the current one.
const KINDS = {
  found: "",
  unlisted: "not in the labels",
  missed: "a guess within a listed incident where nothing was found",
  reviewed: "reviewed before training",
  added: "added by you",
};
const VERDICTS = { anomaly: "accepted", normal: "rejected", rough: "ends unsure" };
const byId = (id) => document.getElementById(id);
const reportProblem = (text) => Object.assign(byId("problem"), { hidden: false, textContent: text });

class Page {
  constructor(data, signals) {
    Object.assign(this, { data, signals, review: new Review(data, signals, reportProblem) });
    this.chart = new Chart(data, signals, {
      segments: () => this.review.all(),
      current: () => this.current,
      pick: (position, reach) => this.pick(position, reach),
      moveEnd: (...move) => this.moveEnd(...move),
      add: (...span) => this.add(...span),
    });
    this.fillMenus();
    this.listen();
  }

  get current() {
    return this.review.get(this.review.current);
  }

  rows(start, stop) {
    return this.signals.inputRows(start, stop).map((row) => row.toLocaleString("en"));
  }

  async select(id, { moveView = true } = {}) {
    this.review.current = id;
    this.review.save();
    const { current, chart } = this;
    if (current && moveView) {
      // The view holds the segment and each entry that it touches, and enough of the normal time around them.
      const touched = this.data.labels.filter(([first, last]) => first < current.stop && last > current.start).flat();
      const start = Math.min(current.start, ...touched), stop = Math.max(current.stop, ...touched);
      const margin = Math.max(1.5 * (current.stop - current.start), (stop - start) / 2, this.data.window, 40);
      chart.show(this.signals.track(current.start), start - margin, stop + margin);
    }
    this.refresh();
    if (!chart.channels || (byId("follow").checked && current?.channels.length)) {
      const channels = [...new Set([...(current?.channels ?? []), ...(chart.channels ?? this.data.channels.keys())])].slice(0, 3);
      this.boxes.forEach((box, channel) => (box.checked = channels.includes(channel)));
      await chart.setChannels(channels);
    }
  }

  step(by) {
    const ordered = this.review.ordered(), at = ordered.findIndex((segment) => segment.id === this.review.current);
    return this.select(ordered[clamp(at + by, 0, ordered.length - 1)]?.id ?? null);
  }

  pick(position, reach) {
    const near = this.review.all().filter(({ start, stop }) => start - reach <= position && position <= stop + reach);
    const other = near.find(({ id }) => id !== this.review.current);
    if (other) this.select(other.id, { moveView: false });
  }

  judge(verdict) {
    if (!this.current) return;
    this.review.change(this.review.current, { verdict });
    this.step(verdict ? 1 : 0);
  }

  // Correcting an end says that the segment is real, unless it was rejected.
  moveEnd(side, position, continuing = false) {
    const { id, start, stop, verdict } = this.current, track = this.signals.track(start);
    const limits = side === "start" ? [track.start, stop - 1] : [start + 1, track.stop];
    this.review.change(id, { [side]: clamp(position, ...limits), verdict: verdict ?? "anomaly" }, continuing);
    this.refresh();
  }

  add(start, stop, continuing = false) {
    const { track } = this.chart;
    start = clamp(start, track.start, track.stop - 1);
    stop = clamp(stop, start + 1, track.stop);
    if (continuing) this.review.change(this.review.current, { start, stop }, true);
    this.select(continuing ? this.review.current : this.review.add(start, stop), { moveView: false });
  }

  undo() {
    if (!this.review.undone.length) return;
    const id = this.review.undo();
    this.select(this.review.get(id) ? id : null);
  }

  // The same button stops a sound that is playing.
  play() {
    const audio = byId("sound");
    if (audio.paused && audio.hasAttribute("src")) Object.assign(audio, { currentTime: 0 }).play().catch(() => {}); // A later choice may interrupt it.
    else audio.pause();
  }

  loadSound() {
    const audio = byId("sound"), sound = this.data.sounds[this.review.current];
    byId("play").disabled = !sound;
    if (sound === this.sound) return;
    this.sound = sound;
    audio.pause();
    if (sound) audio.src = `data:audio/mpeg;base64,${sound}`;
    else audio.removeAttribute("src");
  }

  download() {
    const href = URL.createObjectURL(new Blob([this.review.csv()], { type: "text/csv" }));
    element("a", { href, download: "reviewed.csv" }).click();
  }

  refresh() {
    const { current, review, signals } = this, ordered = review.ordered();
    const at = ordered.findIndex((segment) => segment.id === review.current), judged = ordered.filter((segment) => segment.verdict).length;
    const facts = current && [
      `${at + 1} of ${ordered.length}`,
      `${signals.track(current.start).name}, rows ${this.rows(current.start, current.stop).join(" to ")}`,
      signals.time(current.start) && `${signals.time(current.start)} to ${signals.time(current.stop - 1)}`,
      current.kind !== "missed" && current.confidence !== null && `${this.data.rating} ${current.confidence.toFixed(2)}`,
      KINDS[current.kind],
      VERDICTS[current.verdict],
    ];
    byId("current").textContent = facts?.filter(Boolean).join(" \u00b7 ") ?? `No segment ${ordered.length ? "is selected" : "was found"}.`;
    byId("reason").textContent = current?.reason ?? "";
    Object.assign(byId("cause"), { value: current?.cause ?? "", placeholder: current?.guess ?? "" });
    byId("guess").textContent = current?.kind_confidence ? `The model says ${current.guess}, with a confidence of ${current.kind_confidence.toFixed(2)}.` : "";
    byId("precedent").replaceChildren(...precedentFigures(current, this.data.channels));
    for (const id of ["accept", "rough", "reject", "cause"]) byId(id).disabled = !current;
    byId("clear").disabled = !current?.verdict;
    byId("previous").disabled = at <= 0;
    byId("next").disabled = at + 1 >= ordered.length;
    byId("undo").disabled = !review.undone.length;
    Object.assign(byId("download"), { disabled: !judged, textContent: `Download ${judged} reviewed` });
    byId("series").value = this.data.tracks.indexOf(this.chart.track);
    const first = clamp(at - LISTED / 2, 0, Math.max(ordered.length - LISTED, 0));
    this.fillList(ordered.slice(first, first + LISTED));
    byId("frames")?.replaceChildren(...(this.data.frames[review.current] ?? []).map((frame) => this.figure(...frame)));
    if (this.data.sounds.length) this.loadSound();
    this.chart.draw();
  }

  figure(position, jpeg) {
    const { start, stop } = this.current, place = position < start ? "before" : position >= stop ? "after" : "";
    const figure = element("figure", { className: place ? "" : "within" }), [row] = this.rows(position, position + 1);
    figure.append(element("img", { src: `data:image/jpeg;base64,${jpeg}`, alt: `Frame ${row}` }), element("figcaption", { textContent: place ? `${place}, ${row}` : `frame ${row}` }));
    return figure;
  }

  fillList(segments) {
    const list = byId("list");
    list.replaceChildren(...segments.map(({ id, start, stop, verdict, kind, confidence }) => {
      const button = element("button", { className: verdict ?? (kind === "missed" ? "label" : "open"), onclick: () => this.select(id) });
      const note = VERDICTS[verdict] ?? (kind === "missed" ? "missed" : (confidence?.toFixed(2) ?? ""));
      const track = this.signals.track(start), [row] = this.rows(start, stop), time = this.signals.time(start);
      const texts = [...(this.hasSeveralSeries ? [track.name] : []), track.times === "dates" ? time.slice(0, 19) : time || row, note];
      button.append(...texts.map((textContent) => element("span", { textContent, title: textContent })));
      if (id === this.review.current) button.setAttribute("aria-current", "true");
      const item = element("li");
      item.append(button);
      return item;
    }));
    const chosen = list.querySelector("[aria-current]");
    if (chosen) list.scrollTop = clamp(list.scrollTop, chosen.offsetTop + 2 * chosen.offsetHeight - list.clientHeight, chosen.offsetTop);
  }

  fillMenus() {
    const { tracks, channels } = this.data;
    tracks.forEach(({ name, start }, i) => {
      const repeated = [tracks[i - 1], tracks[i + 1]].some((other) => other?.name === name);
      byId("series").add(new Option(repeated ? `${name}, from row ${this.rows(start, start + 1)[0]}` : name, i));
    });
    this.hasSeveralSeries = tracks.some(({ name }) => name !== tracks[0].name);
    const start = tracks.some(({ times }) => times) ? "Start time" : "Start row";
    const headings = [...(this.hasSeveralSeries ? ["Series"] : []), start, this.data.rating];
    byId("headings").append(...headings.map((textContent) => element("span", { textContent })));
    byId("side").classList.toggle("named", this.hasSeveralSeries);
    byId("side").classList.toggle("dated", tracks.some(({ times }) => times === "dates"));
    this.boxes = channels.map((name) => {
      const box = element("input", { type: "checkbox" });
      byId("channels").appendChild(element("label")).append(box, ` ${name}`);
      box.onchange = () => {
        byId("follow").checked = false;
        this.chart.setChannels([...channels.keys()].filter((channel) => this.boxes[channel].checked));
      };
      return box;
    });
    byId("order").value = this.review.order;
    byId("kinds").append(...this.data.kinds.map((kind) => new Option(kind, kind)));
  }

  listen() {
    const { chart, review } = this, whole = (track = chart.track) => chart.show(track, track.start, track.stop);
    const nudge = (side, by) => () => this.current && this.moveEnd(side, this.current[side] + by);
    const share = (part) => Math.round(chart.from + part * (chart.to - chart.from));
    const buttons = {
      previous: [() => this.step(-1), "ArrowLeft", "k"],
      next: [() => this.step(1), "ArrowRight", "j"],
      accept: [() => this.judge("anomaly"), "a"],
      rough: [() => this.judge("rough"), "e"],
      reject: [() => this.judge("normal"), "r"],
      clear: [() => this.judge(null), "c"],
      add: [() => this.add(share(0.45), share(0.55)), "n"],
      undo: [() => this.undo(), "u", "Control+z"],
      "zoom-in": [() => chart.zoom(0.5), "+", "="],
      "zoom-out": [() => chart.zoom(2), "-"],
      whole: [() => whole(), "0"],
      download: [() => this.download()],
      ...(this.data.sounds.length && { play: [() => this.play(), "p"] }),
    };
    const keys = new Map([
      ["Shift+ArrowLeft", () => chart.pan(-0.25)],
      ["Shift+ArrowRight", () => chart.pan(0.25)],
      ["[", nudge("start", -1)],
      ["]", nudge("start", 1)],
      ["{", nudge("stop", -1)],
      ["}", nudge("stop", 1)],
    ]);
    for (const [id, [action, ...own]] of Object.entries(buttons)) {
      byId(id).onclick = action;
      own.forEach((key) => keys.set(key, action));
    }
    document.addEventListener("keydown", (event) => {
      // AltGr, which types brackets on many keyboards, arrives as Control and Alt.
      const control = (event.ctrlKey && !event.altKey) || event.metaKey, isArrow = event.key.startsWith("Arrow");
      const action = keys.get((control ? "Control+" : isArrow && event.shiftKey ? "Shift+" : "") + (isArrow ? event.key : event.key.toLowerCase()));
      if (!action || event.target.matches?.("select, #cause") || (isArrow && event.altKey)) return;
      event.preventDefault();
      action();
    });
    byId("series").onchange = ({ target }) => (whole(this.data.tracks[target.value]), target.blur());
    byId("order").onchange = ({ target }) => {
      review.order = target.value;
      target.blur();
      this.select(review.ordered()[0]?.id ?? null);
    };
    // Naming a kind says that the segment is real, but not that its ends are right.
    byId("cause").onchange = ({ target }) => {
      review.change(review.current, { cause: target.value.trim(), verdict: this.current.verdict ?? "rough" });
      target.blur();
      this.refresh();
    };
    byId("follow").onchange = () => this.select(review.current, { moveView: false });
    document.addEventListener("pointerdown", ({ target }) => (byId("channel-menu").open &&= byId("channel-menu").contains(target)));
    addEventListener("storage", ({ key }) => key === review.key && (review.load(), this.refresh())); // Another tab has edited.
  }
}

let page;
(async () => {
  const data = JSON.parse(byId("data").textContent);
  page = new Page(data, await Signals.open(data));
  await page.select((page.current ?? page.review.ordered()[0])?.id ?? null);
  drawCurves(data.curves);
  document.body.dataset.ready = "true";
})().catch((error) => reportProblem(`The report needs a browser from 2023 or later, and could not start: ${error}`));
