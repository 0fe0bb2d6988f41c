// The arrows between a drawing's cards, as SVG. Lengths are in pixels.
//
// `from` is the box of the sender's card, and `to` that of the receiver's. A box has `left`,
// `right`, `middle` and `bottom`. `logOdds` is the message, or undefined if its edge is left out.

const THINNEST_ARROW = 1.25;
const WIDTH_PER_LOG_ODDS = 0.6;
/** Arrows grow no wider beyond this. */
const WIDEST_LOG_ODDS = 5;

function arrowStyle(logOdds) {
  if (logOdds === undefined) return "cut";
  if (logOdds >= NEGLIGIBLE_LOG_ODDS) return "up";
  if (logOdds <= -NEGLIGIBLE_LOG_ODDS) return "down";
  return "";
}

/** The colour and the width both repeat the signed figure that is written beside the arrow. */
function arrow(logOdds, { line, head = "", style = "" }) {
  const strength = Math.min(Math.abs(logOdds ?? 0), WIDEST_LOG_ODDS);
  return svg(
    "g",
    { class: `arrow ${style} ${arrowStyle(logOdds)}` },
    svg("path", { d: line, "stroke-width": THINNEST_ARROW + strength * WIDTH_PER_LOG_ODDS }),
    head && logOdds !== undefined && svg("path", { class: "head", d: head }),
  );
}

/** Returns an arrow to a parent in the column on the left, and its figure. */
function arrowToTheLeft(logOdds, from, to, { siblingIndex, siblingCount }) {
  // Siblings' arrows arrive side by side, so that each head shows.
  const spacing = Math.min(14, 56 / siblingCount);
  const tipY = to.middle + (siblingIndex - (siblingCount - 1) / 2) * spacing;
  const tipX = to.right + 1;
  const bendX = from.left - 42;
  const line =
    `M${from.left} ${from.middle}H${bendX}` +
    `C${bendX - 16} ${from.middle} ${tipX + 20} ${tipY} ${tipX + 8} ${tipY}`;
  // The figure stands on the side that the arrow bends away from.
  const bendsUp = from.middle > tipY + 1;
  const figureY = from.middle + (bendsUp ? 17 : -8);
  return [
    arrow(logOdds, { line, head: `M${tipX} ${tipY}l9-5v10z` }),
    svg(
      "text",
      { x: from.left - 4, y: figureY, "text-anchor": "end" },
      logOdds !== undefined && formatLogOdds(logOdds),
    ),
  ];
}

/** Returns an arrow to a parent above, in an outline. `siblingAbove` is a box, if there is one. */
function arrowUpwards(logOdds, from, to, { siblingAbove, indent }) {
  // Siblings share one upright line, and each draws the stretch up to the one before it.
  const x = to.left + Math.min(indent / 2, 12);
  const tipY = siblingAbove ? siblingAbove.middle + 3 : to.bottom + 1;
  const line = `M${from.left} ${from.middle}H${x}V${tipY + 7}`;
  return arrow(logOdds, { line, head: `M${x} ${tipY}l5 8h-10z` });
}

/** Returns the curve of an edge that closes a cycle. */
function cycleCurve(logOdds, from, to, { inColumns }) {
  const startY = from.bottom - 14;
  const endY = to.bottom - 14;
  // Longer curves swing out further, so that nested ones stay apart.
  const swing = Math.min(14 + Math.abs(endY - startY) / 16, 34);
  let start = { x: from.right, swing };
  let end = { x: to.right, swing };
  // Between two columns, the curve joins the sides that face each other.
  if (inColumns && from.left > to.right) {
    start = { x: from.left, swing: -40 };
    end = { x: to.right, swing: 40 };
  } else if (inColumns && from.right < to.left) {
    start = { x: from.right, swing: 40 };
    end = { x: to.left, swing: -40 };
  }
  const line =
    `M${start.x} ${startY}` +
    `C${start.x + start.swing} ${startY} ${end.x + end.swing} ${endY} ${end.x} ${endY}`;
  return arrow(logOdds, { line, style: "cycle" });
}
