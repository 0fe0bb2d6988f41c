// How the numbers that the page computes are written. The rules and the names are those of
// graphexp/common/formatting.py.

/** A logarithm beyond this stands for certainty. */
const CERTAIN_LOG = 1e29;
/** Log-odds closer to zero than this are written as 0.00. */
const NEGLIGIBLE_LOG_ODDS = 0.005;
const LEAST_PLAIN_NUMBER = 1e-4;
const TIE_TOLERANCE = 1e-9;

/** Writes a number to three significant digits, but never rounds its whole part. */
function formatNumber(value) {
  const size = Math.abs(value);
  if (size === 0) return "0";
  if (size >= CERTAIN_LOG) return "∞";
  if (size < LEAST_PLAIN_NUMBER) return value.toExponential(2);
  if (size >= 99.5) return Math.round(value).toLocaleString("en-US");
  return value.toPrecision(3);
}

/** Writes a probability. It is 0 or 1 only if the caller knows that it is `certain`. */
function formatProbability(value, { certain = false } = {}) {
  if (certain && (value === 0 || value === 1)) return String(value);
  if (value === 0) return "<1e-300";
  if (value > 0.99999) return ">0.99999";
  return value > 0.999 ? value.toFixed(5) : formatNumber(value);
}

/** Writes log-odds with their sign. */
function formatLogOdds(logOdds) {
  const size = Math.abs(logOdds);
  if (size < NEGLIGIBLE_LOG_ODDS) return "0.00";
  const sign = logOdds > 0 ? "+" : "-";
  return sign + (size < 100 ? size.toFixed(2) : formatNumber(size));
}

/** Writes the top class of a distribution, with its probability. */
function formatTopClass(probabilities, classes) {
  const top = Math.max(...probabilities);
  if (top - Math.min(...probabilities) < TIE_TOLERANCE) return "uniform";
  return `${classes[probabilities.indexOf(top)]} ${formatProbability(top)}`;
}

function counted(count, noun) {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}
