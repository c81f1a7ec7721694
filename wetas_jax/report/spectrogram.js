// Draws the log-mel bands of one sensor as a picture, with the lowest band at the bottom.

const SHADES = [[255, 255, 255], [198, 219, 239], [90, 150, 200], [20, 60, 130], [5, 10, 40]];

function shade(share) {
  const place = clamp(share, 0, 1) * (SHADES.length - 1), low = Math.min(Math.floor(place), SHADES.length - 2);
  return SHADES[low].map((value, i) => value + (place - low) * (SHADES[low + 1][i] - value));
}

// The chart treats a Spectrogram as one of its lanes. `paint(fill)` marks the segments, as it does for a Lane.
class Spectrogram {
  constructor(parent, bands, { name, hertz }, height, paint) {
    Object.assign(this, { bands, hertz, height, paint, box: parent.appendChild(element("div", { className: "lane" })) });
    this.canvas = element("canvas", { id: "spectrogram", style: `display: block; width: 100%; height: ${height}px` });
    this.box.append(element("span", { textContent: name === "mel" ? "Spectrogram" : name }), this.canvas);
    // The shades span the whole data, so that they mean the same in every view.
    const sample = Float64Array.from(bands.flatMap(({ y }) => Array.from({ length: 500 }, (_, i) => y[Math.floor((i * y.length) / 500)]))).sort();
    [this.quiet, this.loud] = [0.1, 0.999].map((share) => sample[Math.floor(share * sample.length)]);
  }

  draw(track, from, to) {
    const { canvas, bands, height } = this, width = Math.max(this.box.clientWidth, LEAST_WIDTH), pixels = width - GUTTER;
    const image = new ImageData(pixels, bands.length), perPixel = (to - from) / pixels;
    bands.forEach(({ x, y }, band) => {
      let next = leading(x.length, (i) => x[i] < from);
      for (let pixel = 0; pixel < pixels; pixel++) {
        // A pixel shows the loudest of its samples, or else the nearest one.
        const end = from + (pixel + 1) * perPixel;
        let value = -Infinity;
        for (; next < x.length && x[next] < end; next++) value = Math.max(value, y[next]);
        if (value === -Infinity) value = y[next && !(x[next] - end < end - x[next - 1]) ? next - 1 : next];
        image.data.set([...shade((value - this.quiet) / (this.loud - this.quiet || 1)), 255], 4 * ((bands.length - 1 - band) * pixels + pixel));
      }
    });
    const small = element("canvas", { width: pixels, height: bands.length });
    small.getContext("2d").putImageData(image, 0, 0);
    const context = Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio }).getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    context.drawImage(small, GUTTER, 0, pixels, height);
    this.paint((start, stop, style) => {
      const [left, right] = [start, stop].map((position) => GUTTER + clamp((position - from) / perPixel, 0, pixels));
      Object.assign(context, { fillStyle: style }).fillRect(left, 0, Math.max(right - left, 2), height);
    });
    Object.assign(context, { font: FONT, fillStyle: "#5d6875", textAlign: "right", textBaseline: "middle" });
    for (let band = 2; band < bands.length; band += 7) {
      const hertz = this.hertz[band], text = hertz < 1000 ? `${+hertz.toPrecision(2)} Hz` : `${+(hertz / 1000).toPrecision(2)} kHz`;
      context.fillText(text, GUTTER - 5, height * (1 - (band + 0.5) / bands.length));
    }
  }
}
