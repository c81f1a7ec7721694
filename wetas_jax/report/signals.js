// Unpacks what packing.py, clock.py and content.py wrote: signals, row numbers and times, by position.

async function inflate(text) {
  const binary = atob(text), bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
}

async function summed(text) {
  const numbers = new Int32Array(await inflate(text));
  for (let i = 1; i < numbers.length; i++) numbers[i] += numbers[i - 1];
  return numbers;
}

// Returns how many of the first `count` indices satisfy `holds`, by binary search. Those that do must come first.
function leading(count, holds) {
  let low = 0;
  for (let high = count; low < high; ) {
    const middle = (low + high) >> 1;
    if (holds(middle)) low = middle + 1;
    else high = middle;
  }
  return low;
}

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

class Signals {
  static async open(data) {
    const self = Object.assign(new Signals(), { data, cache: new Map() });
    [self.edges, self.rows, self.knots, self.clock, self.exact] = await Promise.all([
      summed(data.edges),
      data.rows && Promise.all(data.rows.map(summed)),
      summed(data.clock.places),
      inflate(data.clock.seconds).then((buffer) => new Float64Array(buffer)),
      inflate(data.clock.exact).then((buffer) => new Uint8Array(buffer)),
    ]);
    return self;
  }

  // Returns a promise of the samples {x, y} of a channel, given by its number or as "score". Each x is the middle of a point.
  get(channel) {
    if (!this.cache.has(channel)) {
      const text = channel === "score" ? this.data.score : this.data.signals[channel];
      this.cache.set(channel, inflate(text).then((buffer) => this.unpack(buffer)));
    }
    return this.cache.get(channel);
  }

  unpack(buffer) {
    const { edges } = this, { block } = this.data, count = 2 * (edges.length - 1);
    const limits = new Float32Array(buffer, 0, 2 * Math.ceil(count / block));
    const levels = new Uint8Array(buffer, limits.byteLength), places = levels.subarray(count);
    const x = new Float64Array(count), y = new Float64Array(count);
    for (let i = 0; i < count; i++) {
      const start = edges[i >> 1], width = edges[(i >> 1) + 1] - start, at = 2 * Math.floor(i / block);
      x[i] = start + Math.floor(places[i] * Math.max(width / 256, 1)) + 0.5;
      y[i] = limits[at] + (levels[i] / 255) * (limits[at + 1] - limits[at]);
    }
    return { x, y, limits };
  }

  // Returns a signal's value at a position as text, with the digits that survived the packing. Where a long series kept only
  // the extremes of a stretch, it gives both.
  reading({ y, limits }, position, isScore) {
    const { edges } = this, bucket = leading(edges.length, (i) => edges[i] <= position) - 1, at = 2 * Math.floor((2 * bucket) / this.data.block);
    const grain = (limits[at + 1] - limits[at]) / 255, power = Math.ceil(Math.log10(grain));
    const rounded = (value) => (grain ? Math.round(value / 10 ** power) * 10 ** power : value);
    const text = (value) => (isScore ? value.toFixed(2) : String(+rounded(value).toPrecision(7)));
    if (edges[bucket + 1] - edges[bucket] <= 2) return text(y[2 * bucket + position - edges[bucket]]);
    return [...new Set([y[2 * bucket], y[2 * bucket + 1]].sort((a, b) => a - b).map(text))].join(" to ");
  }

  track(position) {
    const { tracks } = this.data;
    return tracks[leading(tracks.length, (i) => tracks[i].start <= position) - 1];
  }

  // Returns the smallest range of the input's rows that holds positions [start, stop).
  inputRows(start, stop) {
    if (!this.rows) {
      const track = this.track(start);
      return [start, stop].map((position) => position - track.start + track.firstRow);
    }
    const [firsts, stops] = this.rows.map((rows) => rows.subarray(start, stop));
    return [firsts.reduce((a, b) => Math.min(a, b)), stops.reduce((a, b) => Math.max(a, b))];
  }

  seconds(position) {
    const { knots, clock } = this, at = this.knot(position);
    if (knots[at] === position) return clock[at];
    return clock[at] + ((position - knots[at]) / (knots[at + 1] - knots[at])) * (clock[at + 1] - clock[at]);
  }

  knot(position) {
    return leading(this.knots.length, (i) => this.knots[i] <= position) - 1;
  }

  time(position) {
    const { times } = this.track(position);
    if (!times) return "";
    const seconds = this.seconds(position);
    if (times === "numbers") return String(+seconds.toPrecision(13));
    const { digits } = this.data.clock, scale = 10 ** digits, parts = Math.round((seconds - Math.floor(seconds)) * scale);
    const whole = new Date(1000 * (Math.floor(seconds) + Math.floor(parts / scale))).toISOString().slice(0, 19).replace("T", " ");
    return digits ? `${whole}.${String(parts % scale).padStart(digits, "0")}` : whole;
  }

  // Returns the time with its zone, for the download. It is empty where the packed time is too rough to identify the point.
  stamp(position) {
    const { times } = this.track(position), at = this.knot(position), { zones } = this.data.clock;
    if (!times || !(this.exact[at] || this.knots[at] === position)) return "";
    if (times === "numbers") return String(+this.seconds(position).toPrecision(15));
    const [, minutes] = zones[leading(zones.length, (i) => zones[i][0] <= position) - 1];
    if (minutes === null) return this.time(position);
    const parts = [Math.floor(Math.abs(minutes) / 60), Math.abs(minutes) % 60].map((part) => String(part).padStart(2, "0"));
    return `${this.time(position)}${minutes < 0 ? "-" : "+"}${parts.join(":")}`;
  }
}

// Returns the samples of a track within [from, to], reduced to the extremes of each pixel.
function visible({ x, y }, track, from, to, pixels) {
  const before = (position) => leading(x.length, (i) => x[i] < position);
  const first = Math.max(before(from) - 1, before(track.start)), stop = Math.min(before(to) + 1, before(track.stop));
  if (stop - first <= 4 * pixels) return [Array.from(x.subarray(first, stop)), Array.from(y.subarray(first, stop))];
  const xs = [], ys = [], width = (to - from) / pixels;
  for (let i = first; i < stop; ) {
    let low = i, high = i;
    for (const end = x[i] + width; i < stop && x[i] < end; i++) {
      if (y[i] < y[low]) low = i;
      if (y[i] > y[high]) high = i;
    }
    for (const index of [Math.min(low, high), Math.max(low, high)]) {
      xs.push(x[index]);
      ys.push(y[index]);
    }
  }
  return [xs, ys];
}
