// Scatter plots and small networks, drawn as SVG.

// Okabe and Ito's palette, for readers with any kind of colour blindness.
const PALETTE = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222"];
const NO_COLOUR = "#b4bac1";
const LOW_TO_HIGH = [
  [240, 200, 60],
  [40, 160, 135],
  [60, 30, 110],
];

function shape(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

const shortened = (text, most) => ([...text].length > most ? [...text].slice(0, most - 1).join("") + "…" : text);
const shortNumber = (number) => String(Number(number.toPrecision(3)));
const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

/** Maps values to the pixels from `start` to `end`, with a margin, and gives round numbers for the ticks. */
function axisScale(values, start, end) {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const margin = 0.05 * (most - least) || 0.5;
  const [low, high] = [least - margin, most + margin];
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = power * [1, 2, 5, 10].find((factor) => (high - low) / (power * factor) <= 6.5);
  const first = Math.ceil(low / step);
  const ticks = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
  return {
    at: (value) => (start + ((value - low) / (high - low)) * (end - start)).toFixed(1),
    ticks: ticks.map((value) => [value, String(Number(value.toPrecision(10)))]),
  };
}

/** The two ends of the least-squares line through some points, or null if x does not vary. */
function fittedLine(points) {
  const xs = points.map((point) => point.x);
  const [xMean, yMean] = [mean(xs), mean(points.map((point) => point.y))];
  const slope = mean(points.map(({ x, y }) => (x - xMean) * (y - yMean))) / mean(xs.map((x) => (x - xMean) ** 2));
  const ends = [Math.min(...xs), Math.max(...xs)];
  return ends[0] < ends[1] ? ends.map((x) => ({ x, y: yMean + slope * (x - xMean) })) : null;
}

function legend(entries) {
  const entry = ([text, colour]) => element("span", {}, element("i", { style: `background: ${colour}` }), text);
  return element("div", { class: "legend" }, entries.map(entry));
}

/** Each sample's colour by an annotation, and the legend. Its values are numbers, or places among its `levels`. */
function colouring(annotation) {
  if (!annotation) return { colours: null, legend: null };
  const { values, levels } = annotation;
  const known = values.filter((value) => value !== null);
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const onRamp = (value) => {
    const place = (2 * (value - low)) / (high - low || 1);
    const [from, to] = LOW_TO_HIGH.slice(place < 1 ? 0 : 1);
    return `rgb(${from.map((part, index) => Math.round(part + (place < 1 ? place : place - 1) * (to[index] - part)))})`;
  };
  const colour = (value) => (value === null ? NO_COLOUR : levels ? (PALETTE[value] ?? NO_COLOUR) : onRamp(value));
  const entries = levels
    ? levels.slice(0, PALETTE.length).map((level, index) => [level, colour(index)])
    : [low, (low + high) / 2, high].map((value) => [shortNumber(value), colour(value)]);
  const others = levels?.slice(PALETTE.length) ?? [];
  const grey = [others.length > 1 ? `${others.length} more` : others[0], known.length < values.length && "not known"];
  if (grey.some(Boolean)) entries.push([grey.filter(Boolean).join(", or "), NO_COLOUR]);
  return { colours: values.map(colour), legend: legend(entries) };
}

/**
 * A scatter plot of groups, in circles and triangles by turns. A group has `x` and `y`, and may have `colours` and `names` for its samples.
 * Samples that lack a value are left out. With `xLevels`, x is a place among those categories.
 */
function scatterPlot(groups, xTitle, yTitle, { width = 380, height = 340, line = true, xLevels = null } = {}) {
  const pointsOf = ({ x, y, colours, names }) =>
    x
      .map((value, index) => ({ x: value, y: y[index], colour: colours?.[index], name: names?.[index] }))
      .filter((point) => Number.isFinite(point.x) && Number.isFinite(point.y));
  const clouds = groups.map(pointsOf);
  const all = clouds.flat();
  if (!all.length) return element("p", { class: "soft" }, "None of the samples in this report has both values.");
  const box = { left: 50, right: width - 8, top: 8, bottom: height - (xLevels?.length > 4 ? 98 : 40) };
  const across = axisScale(xLevels ? [-0.4, xLevels.length - 0.6] : all.map((point) => point.x), box.left, box.right);
  const up = axisScale(
    all.map((point) => point.y),
    box.bottom,
    box.top,
  );
  const radius = Math.min(Math.max(34 / Math.sqrt(all.length), 1.7), 3.6) * Math.min(width / 340, 1);

  const xTick = ([value, text]) => {
    const [x, y] = [across.at(value), box.bottom + 15];
    const turned =
      xLevels?.length > 4 ? { transform: `rotate(-50 ${x} ${y})`, "text-anchor": "end" } : { "text-anchor": "middle" };
    return shape("text", { x, y, class: "tick", ...turned }, text);
  };
  const yTick = ([value, text]) => [
    shape("line", { x1: box.left, x2: box.right, y1: up.at(value), y2: up.at(value), class: "grid" }),
    shape("text", { x: box.left - 5, y: up.at(value), dy: "0.32em", class: "tick", "text-anchor": "end" }, text),
  ];
  const drawCloud = (points, group) => {
    const dot = (point, index) => {
      // Samples of one category are spread sideways by the golden ratio, which leaves no two in one place.
      const [x, y] = [across.at(point.x + (xLevels ? 0.5 * ((index * 0.618) % 1) - 0.25 : 0)), up.at(point.y)];
      const look = { class: "dot", fill: point.colour ?? PALETTE[group] };
      if (group % 2 === 0) return shape("circle", { cx: x, cy: y, r: radius.toFixed(1), ...look });
      return shape("path", {
        d: `M${x} ${y}m0 ${-1.3 * radius}l${1.2 * radius} ${2.1 * radius}h${-2.4 * radius}z`,
        ...look,
      });
    };
    const ends = line && !xLevels && points.length > 1 && fittedLine(points);
    const stroke = groups.length > 1 ? PALETTE[group] : "#333";
    return [
      points.map(dot),
      ends && shape("path", { d: `M${ends.map(({ x, y }) => `${across.at(x)} ${up.at(y)}`).join("L")}`, stroke }),
    ];
  };
  const taken = [];
  const nameOf = (point) => {
    const [x, y] = [+across.at(point.x), +up.at(point.y)];
    const side = x > width / 2 ? -1 : 1;
    let textY = Math.max(y, box.top + 6);
    while (taken.some(([otherX, otherY]) => Math.abs(otherX - x) < 110 && Math.abs(otherY - textY) < 12)) {
      textY += y > height / 2 ? -12 : 12;
    }
    taken.push([x, textY]);
    return [
      shape("circle", { cx: x, cy: y, r: radius + 2.5, fill: "none", stroke: "#222" }),
      shape("path", { d: `M${x + side * (radius + 2.5)} ${y}L${x + side * 13} ${textY}`, stroke: "#222" }),
      shape(
        "text",
        { x: x + side * 15, y: textY, dy: "0.32em", class: "named", "text-anchor": side < 0 ? "end" : "start" },
        shortened(point.name, 22),
      ),
    ];
  };
  const title = (text, attributes) =>
    shape("text", { "text-anchor": "middle", ...attributes }, shortened(text, Math.floor(width / 9)));
  return shape(
    "svg",
    {
      viewBox: `0 0 ${width} ${height}`,
      class: "scatter",
      role: "img",
      "aria-label": `${yTitle} against ${xTitle}`,
      style: `max-width: ${1.25 * width}px`,
    },
    up.ticks.map(yTick),
    (xLevels ? xLevels.map((level, index) => [index, shortened(level, 11)]) : across.ticks).map(xTick),
    shape("path", { d: `M${box.left} ${box.top}V${box.bottom}H${box.right}`, class: "axis" }),
    title(xTitle, { x: (box.left + box.right) / 2, y: height - 5 }),
    title(yTitle, { transform: `translate(12 ${(box.top + box.bottom) / 2}) rotate(-90)` }),
    clouds.map(drawCloud),
    all.filter((point) => point.name).map(nameOf),
  );
}

/**
 * A network of a few genes on a ring, where their names cannot overlap. A node is a table cell, and an edge is
 * `{a, b, r}`. Each node is followed on the ring by its strongest partner that has no place yet.
 */
function networkPlot(nodes, edges, description) {
  const strength = nodes.map(() => nodes.map(() => 0));
  for (const { a, b, r } of edges) strength[a][b] = strength[b][a] = Math.abs(r);
  const ring = [0];
  while (ring.length < nodes.length) {
    const free = [...nodes.keys()].filter((node) => !ring.includes(node));
    const from = strength[ring.at(-1)];
    ring.push(free.reduce((best, node) => (from[node] > from[best] ? node : best)));
  }
  // The two halves of the ring have rows at even heights, so that level text fits beside every node.
  const perSide = Math.ceil(nodes.length / 2);
  const [width, height] = [440, 36 * perSide + 10];
  const points = [];
  ring.forEach((node, place) => {
    const side = place < perSide ? 1 : -1;
    const level = side * ((2 * (place % perSide) + 1) / perSide - 1);
    points[node] = {
      x: width / 2 + side * 90 * Math.sqrt(1 - level ** 2),
      y: height / 2 + (level * (height - 10)) / 2,
      side,
    };
  });
  const drawEdge = ({ a, b, r }) => {
    const [from, to] = [points[a], points[b]];
    const bend = [0.35 * (from.x + to.x) + 0.15 * width, 0.42 * (from.y + to.y) + 0.08 * height];
    const look = { class: "edge", stroke: PALETTE[r > 0 ? 1 : 0], "stroke-width": (0.4 + 2.6 * r * r).toFixed(2) };
    const tip = shape("title", {}, `${nodes[a].text} and ${nodes[b].text}: r = ${r.toFixed(3)}`);
    return shape("path", { d: `M${from.x} ${from.y}Q${bend} ${to.x} ${to.y}`, ...look }, tip);
  };
  const drawNode = (node) => {
    const { x, y, side } = points[node];
    const place = { x: x + 10 * side, y, dy: "0.32em", "text-anchor": side > 0 ? "start" : "end" };
    return shape(
      "a",
      { href: nodes[node].href, "aria-label": nodes[node].text },
      shape("circle", { cx: x, cy: y, r: 6 - (2.5 * node) / nodes.length }),
      shape("text", { ...place, "font-weight": node ? null : "bold" }, shortened(nodes[node].text, 14)),
    );
  };
  const frame = { viewBox: `0 0 ${width} ${height}`, class: "network", role: "group", "aria-label": description };
  return shape("svg", frame, edges.map(drawEdge), ring.map(drawNode));
}
