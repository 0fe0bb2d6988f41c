// How the numbers that the page computes are written. The rules are those of figures.py.

const LOG_ZERO = -1e30;
const CERTAIN = 1e29;

function number(value) {
  const size = Math.abs(value);
  if (size === 0) return "0";
  if (size >= CERTAIN) return "∞";
  if (size < 1e-4) return value.toExponential(2);
  if (size >= 99.5) return Math.round(value).toLocaleString("en-US");
  return value.toPrecision(3);
}

function probability(value, certain = false) {
  if (certain && (value === 0 || value === 1)) return String(value);
  if (value === 0) return "<1e-300";
  if (value > 0.99999) return ">0.99999";
  return value > 0.999 ? value.toFixed(5) : number(value);
}

function signed(logOdds) {
  const size = Math.abs(logOdds);
  if (size < 0.005) return "0.00";
  return (logOdds > 0 ? "+" : "-") + (size < 100 ? size.toFixed(2) : number(size));
}

/** Of many classes, the top one with its probability. */
function topClass(values, classes) {
  const top = Math.max(...values);
  if (top - Math.min(...values) < 1e-9) return "uniform";
  return `${classes[values.indexOf(top)]} ${probability(top)}`;
}

function counted(count, noun) {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}
