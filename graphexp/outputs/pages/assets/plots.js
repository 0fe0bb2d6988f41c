// The two small charts under a drawing: the beliefs side by side, and the distance by size.

/** The index of the spam class in a review network. */
const SPAM = 1;
const MOST_LISTED_CLASSES = 5;
const LEAST_LISTED_BELIEF = 0.05;
const AXIS_HEADROOM = 1.15;
const MOST_GRID_STEPS = 3;

/** `length` and `threshold` are shares of the bar's full width. */
function beliefBar({ name, text, length, style, threshold = null }) {
  const markX = threshold !== null && `${100 * threshold}%`;
  return html(
    "div",
    { class: "belief-bar" },
    html("span", {}, name),
    svg(
      "svg",
      { height: 20, "aria-hidden": "true" },
      svg("rect", { class: "track", y: 4, width: "100%", height: 12 }),
      svg("rect", { class: style, y: 4, width: `${100 * length}%`, height: 12 }),
      markX && svg("line", { class: "threshold", x1: markX, x2: markX, y2: 20 }),
    ),
    html("span", { class: "figure" }, text),
  );
}

/** Compares a view's belief with the whole graph's. `shown` has `name`, `belief` and `texts`. */
function beliefPlot(data, model, shown) {
  const rows = [
    { ...shown, name: `this ${shown.name}`, style: "strong" },
    {
      name: "whole graph",
      belief: data.logBelief.map(Math.exp),
      texts: data.beliefTexts,
      style: "plain",
    },
  ];
  return data.threshold === null ? barsByClass(data, model, rows) : spamBars(data.threshold, rows);
}

function spamBars(threshold, rows) {
  // Spam beliefs can all be tiny, so the axis ends just past what it shows.
  const highest = Math.max(...rows.map(({ belief }) => belief[SPAM]), threshold);
  const axisEnd = highest > 0 ? Math.min(1, AXIS_HEADROOM * highest) : 1;
  const bars = rows.map(({ name, belief, texts, style }) => ({
    name,
    text: texts[SPAM],
    length: belief[SPAM] / axisEnd,
    style,
  }));
  // A rounded threshold would flag other reviews. With all its digits, it needs a line to itself.
  const legend = html("p", { class: "muted" }, `The dashed line is the threshold, ${threshold}.`);
  return [...bars.map((bar) => beliefBar({ ...bar, threshold: threshold / axisEnd })), legend];
}

/** Lists the favoured class and its rival first, and then any others with a sizeable belief. */
function barsByClass(data, model, rows) {
  const highestBelief = (x) => Math.max(...rows.map(({ belief }) => belief[x]));
  const highestFirst = (x, y) => highestBelief(y) - highestBelief(x) || x - y;
  const contenders = [data.favoured, data.rival].sort(highestFirst);
  const others = [...model.classes.keys()]
    .filter((x) => !contenders.includes(x) && highestBelief(x) >= LEAST_LISTED_BELIEF)
    .sort(highestFirst);
  return [...contenders, ...others].slice(0, MOST_LISTED_CLASSES).map((x) => {
    const bars = rows.map(({ name, belief, texts, style }) =>
      beliefBar({ name, text: texts[x], length: belief[x], style }),
    );
    return html("div", { class: "class" }, html("bdi", {}, model.classes[x]), bars);
  });
}

/** Returns a logarithmic axis for some distances: its grid lines, and `y(distance)`. */
function distanceAxis(distances) {
  const logs = distances.filter((distance) => distance > 0).map(Math.log10);
  const top = logs.length > 0 ? Math.ceil(Math.max(...logs)) : 0;
  const span = top - Math.min(top, ...logs);
  const powersPerStep = Math.max(1, Math.ceil(span / MOST_GRID_STEPS));
  // A distance of 0 has no logarithm, and gets a line of its own at the bottom.
  const hasZero = logs.length < distances.length;
  const stepCount = Math.max(1, Math.ceil(span / powersPerStep) + (hasZero ? 1 : 0));
  const bottom = top - stepCount * powersPerStep;
  const yOfLog = (log) => `${(100 * (top - log)) / (top - bottom)}%`;
  const gridLines = [];
  for (let step = 0; step <= stepCount; step++) {
    const power = top - step * powersPerStep;
    const label = hasZero && power === bottom ? "0" : formatPowerOfTen(power);
    gridLines.push({ y: yOfLog(power), label });
  }
  return { gridLines, y: (distance) => yOfLog(distance > 0 ? Math.log10(distance) : bottom) };
}

function formatPowerOfTen(power) {
  return Math.abs(power) > 3 ? `1e${power}` : String(Number(`1e${power}`));
}

/** Plots the distance of each tree, with a ring round the one at `shownIndex`, if any. */
function distancePlot(treesBySize, shownIndex) {
  const axis = distanceAxis(treesBySize.map((tree) => tree.distance));
  const grid = axis.gridLines.map(({ y, label }) => [
    svg("line", { class: "grid", x2: "100%", y1: y, y2: y }),
    svg("text", { x: -6, y, dy: 4, "text-anchor": "end" }, label),
  ]);
  const points = treesBySize.map((tree, index) => ({
    x: `${4 + (92 * index) / (treesBySize.length - 1)}%`,
    y: axis.y(tree.distance),
    size: String(tree.nodes.length),
    distance: formatNumber(tree.distance),
  }));
  const marks = points.map(({ x, y, size, distance }, index) => {
    const previous = points[index - 1];
    return [
      previous && svg("line", { class: "end", x1: previous.x, y1: previous.y, x2: x, y2: y }),
      svg("circle", { class: "strong", cx: x, cy: y, r: 3.5 }, svg("title", {}, distance)),
      index === shownIndex && svg("circle", { class: "ring", cx: x, cy: y, r: 8 }),
      svg("text", { x, y: "100%", dy: 22, "text-anchor": "middle" }, size),
    ];
  });
  const label = points.map(({ size, distance }) => `size ${size}: ${distance}`).join("; ");
  return svg("svg", { class: "chart", height: 96, role: "img", "aria-label": label }, grid, marks);
}
