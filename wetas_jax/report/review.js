// The user's verdicts and ends, kept in the browser, with undo. Segments are numbered in the order of review that queue.py gives.

class Review {
  constructor(data, signals, onProblem) {
    Object.assign(this, { given: data.segments, why: data.why, key: `wetas-jax ${data.key}`, formerKey: `wetas-jax ${data.formerKey}`, signals, onProblem });
    // `edits` holds the changed fields by segment. Each entry of `undone` is [segment, its fields before].
    Object.assign(this, { edits: {}, undone: [], current: null, order: "worth" });
    this.load();
  }

  load() {
    try {
      const stored = localStorage.getItem(this.key) ?? localStorage.getItem(this.formerKey);
      const { edits = {}, undone = [], current = null, order = "worth" } = JSON.parse(stored) ?? {};
      Object.assign(this, { edits, undone, current, order });
    } catch {
      // The browser may forbid storage. `save` reports that, once there is an edit to lose.
    }
  }

  save() {
    const { edits, undone, current, order } = this;
    try {
      localStorage.setItem(this.key, JSON.stringify({ edits, undone, current, order }));
    } catch {
      if (undone.length) this.onProblem("This browser does not keep your edits. Download them before you leave.");
    }
  }

  get(id) {
    const { kind: guess, ...why } = this.why[id] ?? {};
    return id in this.given || id in this.edits ? { id, guess, ...why, ...this.given[id], ...this.edits[id] } : null;
  }

  all() {
    const ids = new Set([...this.given.keys(), ...Object.keys(this.edits).map(Number)]);
    return [...ids].map((id) => this.get(id));
  }

  ordered() {
    const key = { worth: (s) => s.id, confidence: (s) => -(s.confidence ?? -1), position: (s) => s.start }[this.order];
    return this.all().sort((a, b) => key(a) - key(b));
  }

  // With `continuing`, as during a drag, the change joins the last step of undo.
  change(id, fields, continuing = false) {
    if (!continuing) this.undone = [...this.undone.slice(-999), [id, this.edits[id] ?? null]];
    this.edits[id] = { ...this.edits[id], ...fields };
    this.save();
  }

  add(start, stop) {
    const id = this.all().reduce((most, segment) => Math.max(most, segment.id + 1), 0);
    this.change(id, { start, stop, kind: "added", verdict: "anomaly", confidence: null, channels: [] });
    return id;
  }

  // Takes back the last change, and returns the id of its segment.
  undo() {
    const [id, before] = this.undone.pop();
    if (before) this.edits[id] = before;
    else delete this.edits[id];
    this.save();
    return id;
  }

  // Returns the reviewed spans. A rejected span loses the parts that an accepted one overlaps.
  spans() {
    const judged = this.all().filter((segment) => segment.verdict).sort((a, b) => a.start - b.start);
    const accepted = judged.filter((segment) => segment.verdict !== "normal");
    return judged.flatMap((segment) => {
      if (segment.verdict !== "normal") return [segment];
      const parts = [];
      let { start } = segment;
      for (const other of accepted.filter((one) => one.start < segment.stop && one.stop > segment.start)) {
        parts.push({ ...segment, start, stop: other.start });
        start = Math.max(start, other.stop);
      }
      return [...parts, { ...segment, start }].filter((part) => part.start < part.stop);
    });
  }

  csv() {
    // A spreadsheet would run a cell that begins like a formula.
    const cell = (name) => `"${(/^\s*[=+\-@]/.test(name) ? `'${name}` : name).replaceAll('"', '""')}"`;
    const { signals } = this, hasTimes = signals.data.tracks.some((track) => track.times);
    const spans = this.spans(), hasKinds = spans.some(({ cause }) => cause);
    const lines = spans.map(({ start, stop, verdict, cause }) => {
      const stamps = [signals.stamp(start), signals.stamp(stop - 1)], times = stamps.every(Boolean) ? stamps : ["", ""];
      return [cell(signals.track(start).name), ...signals.inputRows(start, stop), verdict, ...(hasTimes ? times : []), ...(hasKinds ? [cell(cause ?? "")] : [])].join(",");
    });
    return [`series,start,end,label${hasTimes ? ",start_time,end_time" : ""}${hasKinds ? ",kind" : ""}`, ...lines, ""].join("\n");
  }
}
