// The two small charts under a drawing: the beliefs side by side, and the distance by size.

const LISTED_CLASSES = 5;

function beliefBar(name, text, share, style, threshold = null) {
  const mark = threshold !== null && `${100 * threshold}%`;
  return html(
    "div",
    { class: "belief-bar" },
    html("span", {}, name),
    svg(
      "svg",
      { height: 20, "aria-hidden": "true" },
      svg("rect", { class: "track", y: 4, width: "100%", height: 12 }),
      svg("rect", { class: style, y: 4, width: `${100 * share}%`, height: 12 }),
      mark && svg("line", { class: "threshold", x1: mark, x2: mark, y2: 20 }),
    ),
    html("span", { class: "figure" }, text),
  );
}

/** `belief` and `texts` are the view's; `subject` names it. */
function beliefPlot(data, model, belief, texts, subject) {
  const whole = data.logBelief.map(Math.exp);
  if (data.threshold !== null) {
    // Spam beliefs can all be tiny, so the axis ends just past what it shows.
    const end = Math.min(1, 1.15 * Math.max(belief[1], whole[1], data.threshold)) || 1;
    const mark = data.threshold / end;
    return [
      beliefBar(`this ${subject}`, texts[1], belief[1] / end, "strong", mark),
      beliefBar("whole graph", data.beliefs[1], whole[1] / end, "plain", mark),
      beliefBar("threshold", probability(data.threshold, true), 0, "", mark),
    ];
  }
  const weight = (x) => Math.max(belief[x], whole[x]);
  const always = (x) => x === data.favoured || x === data.rival;
  return [...whole.keys()]
    .filter((x) => always(x) || weight(x) >= 0.05)
    .sort((x, y) => always(y) - always(x) || weight(y) - weight(x) || x - y)
    .slice(0, LISTED_CLASSES)
    .map((x) =>
      html(
        "div",
        { class: "class" },
        html("bdi", {}, model.classes[x]),
        beliefBar(`this ${subject}`, texts[x], belief[x], "strong"),
        beliefBar("whole graph", data.beliefs[x], whole[x], "plain"),
      ),
    );
}

/** On a logarithmic axis, with a ring around the view at `current`, if any. */
function distancePlot(sizes, current) {
  const positive = sizes
    .filter((view) => view.distance > 0)
    .map((view) => Math.log10(view.distance));
  const top = positive.length ? Math.ceil(Math.max(...positive)) : 0;
  const span = top - Math.min(top, ...positive);
  const step = Math.max(1, Math.ceil(span / 3));
  // A distance of 0 has no logarithm, and gets a line of its own at the bottom.
  const hasZero = positive.length < sizes.length;
  const steps = Math.max(1, Math.ceil(span / step) + hasZero);
  const bottom = top - steps * step;
  const logs = sizes.map((view) => (view.distance > 0 ? Math.log10(view.distance) : bottom));
  const y = (log) => `${(100 * (top - log)) / (steps * step)}%`;
  const x = (at) => `${4 + (92 * at) / (sizes.length - 1)}%`;
  const power = (log) => (Math.abs(log) > 3 ? `1e${log}` : String(Number(`1e${log}`)));
  const grid = Array.from({ length: steps + 1 }, (_, at) => top - at * step).map((log) => [
    svg("line", { class: "grid", x2: "100%", y1: y(log), y2: y(log) }),
    svg(
      "text",
      { x: -6, y: y(log), dy: 4, "text-anchor": "end" },
      hasZero && log === bottom ? "0" : power(log),
    ),
  ]);
  const marks = sizes.map((view, at) => {
    const [cx, cy] = [x(at), y(logs[at])];
    return [
      at > 0 && svg("line", { class: "end", x1: x(at - 1), y1: y(logs[at - 1]), x2: cx, y2: cy }),
      svg("circle", { class: "strong", cx, cy, r: 3.5 }, svg("title", {}, number(view.distance))),
      at === current && svg("circle", { class: "ring", cx, cy, r: 8 }),
      svg("text", { x: cx, y: "100%", dy: 22, "text-anchor": "middle" }, `${view.nodes.length}`),
    ];
  });
  const label = sizes
    .map((view) => `size ${view.nodes.length}: ${number(view.distance)}`)
    .join("; ");
  return svg("svg", { class: "chart", height: 96, role: "img", "aria-label": label }, grid, marks);
}
