// Draws a segment's shape beside that of the past incident that it resembles. Both count deviations from the usual value.

function shapeFigure(caption, shapes, names, reach) {
  const make = (tag, attributes) => {
    const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
    Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
    return node;
  };
  const svg = make("svg", { viewBox: "0 0 150 56", role: "img", "aria-label": `The shape of ${caption}` });
  svg.append(make("path", { d: "M0 28H150", class: "grid" }));
  shapes.forEach((shape, i) => {
    const points = shape.map((value, step) => `${(150 * step) / (shape.length - 1)},${28 - (25 * value) / reach}`).join(" ");
    const line = svg.appendChild(make("polyline", { points, class: `shape${i}` }));
    line.appendChild(make("title", {})).textContent = names[i];
  });
  const figure = element("figure");
  figure.append(svg, element("figcaption", { textContent: caption }));
  return figure;
}

function precedentFigures(segment, channels) {
  if (!segment?.resembles) return [];
  if (!segment.shapes) return [element("p", { textContent: `Resembles: ${segment.resembles}` })];
  const [own, earlier] = segment.shapes, names = segment.channels.map((channel) => channels[channel]);
  const reach = Math.max(...[...own, ...earlier].flat().map(Math.abs), 1), key = element("p");
  key.append(...names.map((textContent, i) => element("span", { textContent, className: `shape${i}` })));
  return [shapeFigure("This segment", own, names, reach), shapeFigure(`Resembles ${segment.resembles}`, earlier, names, reach), key];
}
