// The time axis under the chart, and the line that follows the pointer. The axis stays in view while the lanes scroll.

const TICK_WIDTH = 96; // Ticks are at least this many pixels apart.
const TIME_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 604800];

// Returns the smallest of 1, 2 and 5 times a power of ten that is at least `least`.
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least);
}

class Axis {
  constructor(signals) {
    Object.assign(this, { signals, ticks: [], box: document.getElementById("ticks") });
    [this.line, this.readout] = ["cursor", "readout"].map((id) => document.getElementById(id));
    // The buttons stay in view too, and the axis must rest on top of them however they wrap.
    const buttons = document.getElementById("actions");
    new ResizeObserver(() => document.documentElement.style.setProperty("--actions", `${buttons.offsetHeight}px`)).observe(buttons);
  }

  // Sets `ticks` to the middles of the points that get a label.
  draw(track, from, to) {
    const width = Math.max(this.box.clientWidth, TICK_WIDTH), least = (TICK_WIDTH * (to - from)) / width;
    const [first, last] = [Math.floor(from), Math.ceil(to) - 1], { signals } = this;
    const value = track.times ? (position) => signals.seconds(position) : (position) => signals.inputRows(position, position + 1)[0];
    // Ticks lie at round times or rows. A gap or a change of the clock may bring two together, and then one is dropped.
    const probe = Math.max(1, Math.floor((last - first) / 9)), paces = [];
    for (let position = first; position + probe <= last; position += probe) paces.push(Math.abs(value(position + probe) - value(position)) / probe);
    const wanted = (paces.sort((a, b) => a - b)[paces.length >> 1] || 1) * Math.max(least, 1), isDated = track.times === "dates";
    const step = isDated && wanted > 0.5 ? (TIME_STEPS.find((one) => one >= wanted) ?? 86400 * roundStep(wanted / 86400)) : roundStep(wanted);
    const cell = (position) => Math.floor(value(position) / step + 1e-6), positions = [];
    for (let position = first; position < last; ) {
      const own = cell(position);
      position += Math.max(1, leading(last + 1 - position, (i) => cell(position + i) === own));
      if (position <= last && position - (positions.at(-1) ?? -Infinity) >= 0.9 * least) positions.push(position);
    }
    const pixel = (position) => (width * (position + 0.5 - from)) / (to - from);
    this.ticks = positions.map((position) => position + 0.5);
    this.box.replaceChildren(...positions.filter((position) => pixel(position) < width - 0.35 * TICK_WIDTH).map((position) =>
      element("span", { textContent: this.label(track, position, step), style: `left: ${pixel(position)}px` })));
  }

  label(track, position, step) {
    if (!track.times) return this.signals.inputRows(position, position + 1)[0].toLocaleString("en");
    const [date, time] = this.signals.time(position).split(" ");
    return !time || step >= 86400 ? date : `${time.slice(0, step >= 60 ? 5 : step >= 1 ? 8 : 12)}\n${date}`;
  }

  // Shows the line and the time at one position, or hides them for null. `share` is its place across the view, from 0 to 1.
  point(position, share) {
    this.line.hidden = this.readout.hidden = position === null;
    if (position === null) return;
    const [row] = this.signals.inputRows(position, position + 1);
    this.readout.textContent = [this.signals.time(position), `row ${row.toLocaleString("en")}`].filter(Boolean).join("\n");
    this.line.style.left = `${100 * share}%`;
    const width = this.box.clientWidth, own = this.readout.offsetWidth;
    this.readout.style.left = `${GUTTER + clamp(share * width - own / 2, 0, width - own)}px`;
  }
}
