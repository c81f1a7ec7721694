// The learning curves of a run.

function drawCurves(panels) {
  const strokes = [colour("label"), colour("open"), "#39424e", colour("anomaly")];
  for (const [title, curves] of Object.entries(panels)) {
    const box = document.getElementById("curves").appendChild(element("div")), values = Object.values(curves);
    if (!values.length) continue;
    const series = Object.keys(curves).map((label, i) => ({ label, stroke: strokes[i % strokes.length], width: 1.5, value: (_, y) => y?.toPrecision(3) ?? "--" }));
    const options = {
      title,
      width: 300,
      height: 190,
      scales: { x: { time: false }, y: { range: (_, low, high) => [Math.min(low, 0), Math.max(high, 0) * 1.05] } },
      axes: [{ font: FONT, size: 30, incrs: [1, 2, 5, 10, 20, 50, 100, 1e3, 1e4, 1e5] }, { font: FONT }],
      series: [{ label: "epoch" }, ...series],
    };
    const plot = new uPlot(options, [values[0].map((_, i) => i + 1), ...values], box);
    new ResizeObserver(() => plot.setSize({ width: Math.max(box.clientWidth, LEAST_WIDTH), height: options.height })).observe(box);
  }
}
