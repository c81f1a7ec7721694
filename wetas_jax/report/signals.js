// Unpacks what packing.py and content.py wrote: signals, row numbers and times, by position.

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

// The number of leading entries, of `count`, for which `holds(index)` is true.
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
    [self.edges, self.rows, self.clock] = await Promise.all([
      summed(data.edges),
      data.rows && Promise.all(data.rows.map(summed)),
      inflate(data.clock).then((buffer) => new Float64Array(buffer)),
    ]);
    return self;
  }

  // A channel by its number, or "score": {x, y}, where x is the middle of a point.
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
    return { x, y };
  }

  track(position) {
    const { tracks } = this.data;
    return tracks[leading(tracks.length, (i) => tracks[i].start <= position) - 1];
  }

  // The smallest range of the input's rows that holds positions [start, stop).
  inputRows(start, stop) {
    if (!this.rows) {
      const track = this.track(start);
      return [start, stop].map((position) => position - track.start + track.firstRow);
    }
    const [firsts, stops] = this.rows.map((rows) => rows.subarray(start, stop));
    return [firsts.reduce((a, b) => Math.min(a, b)), stops.reduce((a, b) => Math.max(a, b))];
  }

  seconds(position) {
    const { clock } = this, at = 2 * (leading(clock.length / 2, (i) => clock[2 * i] <= position) - 1);
    if (clock[at] === position) return clock[at + 1];
    return clock[at + 1] + ((position - clock[at]) / (clock[at + 2] - clock[at])) * (clock[at + 3] - clock[at + 1]);
  }

  time(position) {
    const { times } = this.track(position);
    if (!times) return "";
    const seconds = this.seconds(position);
    if (times === "numbers") return String(+seconds.toPrecision(13));
    return new Date(Math.round(seconds * 1000)).toISOString().replace("T", " ").replace(/(\.000)?Z$/, "");
  }
}

// The samples of a track within [from, to], reduced to the extremes of each pixel.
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
