// Draws the signals with uPlot, and turns gestures on them into pans, zooms and edits.

const GUTTER = 58, LEAST_WIDTH = 200, FEWEST_POINTS = 8, SPECTROGRAM_HEIGHT = 170, FONT = "11px system-ui, sans-serif";
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const element = (tag, properties = {}) => Object.assign(document.createElement(tag), properties);

function shortNumber(value) {
  const size = Math.abs(value);
  return size && (size >= 1e6 || size < 1e-4) ? value.toExponential(1) : String(+value.toPrecision(6));
}

// The plot of one signal. `paint(fill, plot)` draws behind it, and fill(start, stop, colour, top, bottom) shades a range of positions.
// `ticks()` gives the positions of the vertical grid lines.
class Lane {
  constructor(parent, signal, { title, height, isScore = false, ticks = () => [], paint }) {
    Object.assign(this, { signal, height, isScore, box: parent.appendChild(element("div", { className: "lane" })) });
    if (title) this.box.append(element("span", { textContent: title }), (this.output = element("output")));
    const axis = { font: FONT, stroke: "#5d6875", grid: { stroke: "#edf0f3", width: 1 }, ticks: { show: false } };
    // The vertical range includes the samples just outside the view, so that a spike keeps its base at any zoom.
    const padded = ({ data: [, values] }) => {
      const low = Math.min(...values), high = Math.max(...values);
      const margin = low === high ? Math.abs(high) / 100 || 1 : Math.max((high - low) / 8, Math.abs(high) * 1e-6, 1e-12);
      return [low - margin, high + margin];
    };
    const options = {
      width: Math.max(parent.clientWidth, LEAST_WIDTH),
      height,
      padding: [4, 0, 4, 0],
      legend: { show: false },
      cursor: { show: false },
      scales: { x: { time: false, range: () => this.range ?? [0, 1] }, y: { range: isScore ? () => [-0.2, 1.05] : padded } },
      axes: [
        { ...axis, size: 1, splits: ticks, values: (_, values) => values.map(() => "") },
        { ...axis, size: GUTTER, space: 24, values: (_, values) => values.map((one) => (title ? shortNumber(one) : "")), ...(isScore && { splits: () => [0, 1] }) },
      ],
      series: [{}, { stroke: isScore ? colour("open") : "#39424e", width: 1, points: { show: false } }],
      hooks: { drawAxes: [(plot) => this.range && paint(this.fill.bind(this), plot)] },
    };
    this.plot = new uPlot(options, [[0, 1], [0, 0]], this.box);
  }

  fill(start, stop, style, top = 0, bottom = 1) {
    const { ctx, bbox } = this.plot, [from, to] = this.range;
    if (stop <= from || start >= to) return;
    const [left, right] = [start, stop].map((position) => bbox.left + bbox.width * clamp((position - from) / (to - from), 0, 1));
    ctx.fillStyle = style;
    ctx.fillRect(left, bbox.top + top * bbox.height, Math.max(right - left, 2), (bottom - top) * bbox.height);
  }

  draw(track, from, to) {
    const width = Math.max(this.box.clientWidth, LEAST_WIDTH);
    this.range = [from, to];
    if (width !== this.plot.width) this.plot.setSize({ width, height: this.height });
    this.plot.setData(visible(this.signal, track, from, to, width - GUTTER));
  }
}

class Chart {
  // `on` holds the page's callbacks: segments(), current(), pick(position), moveEnd(side, position, continuing) and add(start, stop).
  constructor(data, signals, on) {
    Object.assign(this, { data, signals, on, lanes: [], track: data.tracks[0], from: 0, to: data.tracks[0].stop });
    Object.assign(this, { axis: new Axis(signals), pointed: null });
    this.surface = document.getElementById("surface");
    this.handles = { start: document.getElementById("start-handle"), stop: document.getElementById("end-handle") };
    this.colours = Object.fromEntries(["open", "anomaly", "rough", "normal", "label", "threshold"].map((name) => [name, colour(name)]));
    this.listen();
    new ResizeObserver(() => this.draw()).observe(document.getElementById("overview"));
  }

  async setChannels(channels) {
    if (String(channels) === String(this.channels)) return;
    this.channels = channels;
    const unpacked = (wanted) => Promise.all(wanted.map((channel) => this.signals.get(channel))), { spectrograms } = this.data;
    const picture = channels.map((channel) => spectrograms.find((one) => one.channels.includes(channel))).find(Boolean) ?? spectrograms[0];
    const [[score, ...own], bands] = await Promise.all([["score", ...channels], picture?.channels ?? []].map(unpacked));
    if (channels !== this.channels) return; // A later choice has overtaken this one.
    const parent = document.getElementById("lanes"), paint = (fill) => this.paintSegments(fill), ticks = () => this.axis.ticks;
    const above = picture ? SPECTROGRAM_HEIGHT : (document.getElementById("frames")?.offsetHeight ?? 0);
    const height = Math.max(picture ? 48 : 64, Math.floor(clamp(innerHeight - 560 - above, picture ? 0 : 210, 520) / Math.max(own.length, 1)));
    this.lanes.forEach((lane) => lane.plot?.destroy());
    parent.replaceChildren();
    this.lanes = picture ? [new Spectrogram(parent, bands, picture, SPECTROGRAM_HEIGHT, paint)] : [];
    const paintChannel = (channel) => (fill, plot) => (this.paintUsual(channel, fill, plot), paint(fill));
    this.lanes.push(...own.map((signal, i) => new Lane(parent, signal, { title: this.data.channels[channels[i]], height, ticks, paint: paintChannel(channels[i]) })));
    const paintScore = (fill, plot) => (paint(fill), this.paintLabels(fill), this.paintThreshold(plot));
    this.lanes.push(new Lane(parent, score, { title: "score", height: 88, isScore: true, ticks, paint: paintScore }));
    const overview = { height: 48, isScore: true, paint: (fill, plot) => this.paintOverview(fill, plot) };
    this.overview ??= new Lane(document.getElementById("overview"), score, overview);
    this.draw();
  }

  show(track, from, to) {
    const width = Math.min(Math.max(to - from, FEWEST_POINTS), track.stop - track.start);
    this.from = clamp((from + to - width) / 2, track.start, track.stop - width);
    Object.assign(this, { track, to: this.from + width });
    this.draw();
  }

  zoom(factor, centre = (this.from + this.to) / 2) {
    factor = Math.max(factor, FEWEST_POINTS / (this.to - this.from));
    this.show(this.track, centre + (this.from - centre) * factor, centre + (this.to - centre) * factor);
  }

  pan(share) {
    const step = share * (this.to - this.from);
    this.show(this.track, this.from + step, this.to + step);
  }

  draw() {
    const { track, from, to } = this, current = this.on.current();
    this.segments = this.on.segments().filter((segment) => segment.start < to && segment.stop > from);
    this.axis.draw(track, from, to);
    this.lanes.forEach((lane) => lane.draw(track, from, to));
    this.point(this.pointed);
    this.overview?.draw(track, track.start, track.stop);
    for (const [side, handle] of Object.entries(this.handles)) {
      handle.hidden = !current || this.signals.track(current.start) !== track;
      if (current) handle.style.left = `${(100 * (current[side] - from)) / (to - from)}%`;
    }
  }

  // Shows the values at a position, or none for null. They are hidden when a mouse leaves, and stay after a tap.
  point(position) {
    const isShown = position !== null && position >= Math.floor(this.from) && position < this.to;
    this.pointed = isShown ? position : null;
    this.axis.point(this.pointed, clamp((position + 0.5 - this.from) / (this.to - this.from), 0, 1));
    for (const { output, signal, isScore } of this.lanes) {
      if (output) output.textContent = isShown ? this.signals.reading(signal, position, isScore) : "";
    }
  }

  paintThreshold(plot) {
    if (this.data.threshold === null) return;
    const { ctx, bbox } = plot, y = Math.round(plot.valToPos(this.data.threshold, "y", true)) + (devicePixelRatio % 2) / 2;
    ctx.save();
    Object.assign(ctx, { strokeStyle: this.colours.threshold, lineWidth: devicePixelRatio });
    ctx.setLineDash([5 * devicePixelRatio, 4 * devicePixelRatio]);
    ctx.stroke(new Path2D(`M${bbox.left} ${y}h${bbox.width}`));
    ctx.restore();
  }

  // A range can change within a series, so the current segment's own applies while it is in view.
  paintUsual(channel, fill, plot) {
    const current = this.on.current(), { min, max } = plot.scales.y, share = (value) => clamp((max - value) / (max - min), 0, 1);
    const own = current?.start < this.to && current.stop > this.from && current.usual?.[current.channels.indexOf(channel)];
    for (const [start, stop, ...ranges] of this.data.usual) {
      const [low, high] = own || ranges[channel];
      fill(start, stop, `${this.colours.label}14`, share(high), share(low));
    }
  }

  paintSegments(fill) {
    for (const { id, start, stop, verdict, kind } of this.segments) {
      const isCurrent = id === this.on.current()?.id;
      if (kind !== "missed" || verdict || isCurrent) fill(start, stop, this.colours[verdict ?? "open"] + (isCurrent ? "40" : "22"));
    }
  }

  paintLabels(fill) {
    for (const [start, stop] of this.data.labels) fill(start, stop, this.colours.label, 0.9, 1);
  }

  paintOverview(fill, { ctx, bbox }) {
    const { start, stop, splits } = this.track;
    fill(start, stop, "#f4f6f8");
    fill(this.from, this.to, "#1f263038");
    this.paintLabels(fill);
    splits.forEach(([position, split], i) => {
      if (splits.length > 12 || !split || split === splits[i - 1]?.[1]) return;
      if (i) fill(position, position, "#5d6875");
      Object.assign(ctx, { font: `${11 * devicePixelRatio}px system-ui`, fillStyle: "#1f2630", textAlign: "left", textBaseline: "top" });
      ctx.fillText(split, bbox.left + (bbox.width * (position - start)) / (stop - start) + 5, bbox.top + 1);
    });
  }

  position(event) {
    const { left, width } = this.surface.getBoundingClientRect();
    return this.from + ((event.clientX - left) / width) * (this.to - this.from);
  }

  listen() {
    const { surface } = this, pointers = new Map();
    const pointAt = (event) => this.point(clamp(Math.floor(this.position(event)), this.track.start, this.track.stop - 1));
    let drag = null;
    surface.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && this.point(null));
    surface.addEventListener("pointerdown", (event) => {
      if (event.button) return;
      pointAt(event);
      surface.setPointerCapture(event.pointerId);
      pointers.set(event.pointerId, event.clientX);
      const side = Object.keys(this.handles).find((name) => this.handles[name] === event.target), at = this.position(event);
      drag = { side, at, x: event.clientX, adds: event.shiftKey, moved: pointers.size > 1, grip: side && this.on.current()[side] - at };
    });
    surface.addEventListener("pointermove", (event) => {
      const at = this.position(event), before = pointers.get(event.pointerId);
      if (!drag || before === undefined) return pointAt(event);
      if (!drag.moved && Math.abs(event.clientX - drag.x) < 3) return;
      pointers.set(event.pointerId, event.clientX);
      if (pointers.size > 1) {
        const [, other] = [...pointers].find(([id]) => id !== event.pointerId);
        this.zoom(Math.max(Math.abs(before - other), 10) / Math.max(Math.abs(event.clientX - other), 10), this.position({ clientX: other }));
      } else if (drag.side) {
        this.on.moveEnd(drag.side, Math.round(at + drag.grip), drag.moved);
        pointAt(event);
      } else if (drag.adds) {
        this.on.add(Math.round(Math.min(at, drag.at)), Math.round(Math.max(at, drag.at)), drag.moved);
      } else {
        this.pan((before - event.clientX) / surface.clientWidth);
      }
      drag.moved = true;
    });
    for (const name of ["pointerup", "pointercancel"]) {
      surface.addEventListener(name, (event) => {
        if (name === "pointerup" && drag && !drag.moved && !drag.side) this.on.pick(drag.at, (4 * (this.to - this.from)) / surface.clientWidth);
        pointers.delete(event.pointerId);
        if (!pointers.size) drag = null;
      });
    }
    surface.addEventListener("wheel", (event) => {
      event.preventDefault();
      const scale = event.deltaMode ? 30 : 1;
      if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) this.pan((scale * event.deltaX) / surface.clientWidth);
      else this.zoom(Math.exp((scale * event.deltaY) / 400), this.position(event));
    }, { passive: false });
    document.getElementById("overview").addEventListener("click", (event) => {
      const { start, stop } = this.track, share = (this.position(event) - this.from) / (this.to - this.from);
      const half = Math.min(this.to - this.from, (stop - start) / 4) / 2, centre = start + share * (stop - start);
      this.show(this.track, centre - half, centre + half);
    });
  }
}
