// Sum-product BP on a tree or a union, with some nodes left out.
//
// A union with cycles can have several fixed points, so the schedule is the kernels': uniform
// messages at first, nodes in order, each new message used at once, damping when progress stalls.

const TOLERANCE = 1e-12;
const MAX_SWEEPS = 1000;
const PATIENCE = 20;

function logOf(value) {
  return Math.max(Math.log(value), LOG_ZERO);
}

function logNormalised(logs) {
  const top = Math.max(...logs);
  const norm = Math.log(logs.reduce((sum, log) => sum + Math.exp(log - top), 0));
  return logs.map((log) => log - top - norm);
}

/** The nodes that a path of kept nodes still joins to the target, node 0. */
function reachable(edges, isKept) {
  const reached = new Set([0]);
  // Iterating over a set also visits what is added meanwhile.
  for (const node of reached) {
    for (const [source, target] of edges) {
      if (source === node && isKept(target)) reached.add(target);
      if (target === node && isKept(source)) reached.add(source);
    }
  }
  return reached;
}

/** The message along a link, from a sender with this evidence. */
function send(link, evidence) {
  const classes = evidence.length;
  const [senderStep, receiverStep] = link.fromSource ? [classes, 1] : [1, classes];
  const message = evidence.map((_, x) =>
    evidence.reduce((sum, e, y) => sum + e * link.potential[y * senderStep + x * receiverStep], 0),
  );
  const total = message.reduce((sum, value) => sum + value);
  return message.map((value) => value / total);
}

/** Returns the target's log-belief, `message(sender, receiver)`, and whether BP converged. */
function propagate(priors, edges, potentials) {
  const uniform = priors[0].map(() => 1 / priors[0].length);
  const outgoing = priors.map(() => new Map());
  for (const [source, target, type] of edges) {
    const potential = potentials[type];
    outgoing[source].set(target, { potential, fromSource: true, message: uniform });
    outgoing[target].set(source, { potential, fromSource: false, message: uniform });
  }
  const message = (sender, receiver) => outgoing[sender].get(receiver)?.message;
  const logBelief = (node) => {
    const incoming = [...outgoing[node].keys()].map((other) => message(other, node));
    return priors[node].map((prior, x) =>
      incoming.reduce((sum, values) => sum + logOf(values[x]), logOf(prior)),
    );
  };

  let [change, checkpoint, keep] = [Infinity, Infinity, 0];
  for (let sweep = 1; sweep <= MAX_SWEEPS && change > TOLERANCE; sweep++) {
    change = 0;
    outgoing.forEach((links, node) => {
      const belief = logBelief(node);
      for (const [receiver, link] of links) {
        const back = message(receiver, node);
        const cavity = logNormalised(belief.map((log, x) => log - logOf(back[x])));
        const [old, next] = [link.message, send(link, cavity.map(Math.exp))];
        change = Math.max(change, ...next.map((v, x) => Math.abs(logOf(v) - logOf(old[x]))));
        link.message = next.map((value, x) => keep * old[x] + (1 - keep) * value);
      }
    });
    if (sweep % PATIENCE === 0) {
      if (change > checkpoint / 2) keep = 0.5;
      checkpoint = change;
    }
  }
  return { logBelief: logNormalised(logBelief(0)), message, converged: change <= TOLERANCE };
}

/** The symmetric KL divergence between two beliefs, given as logarithms. */
function divergence(first, second) {
  return first.reduce(
    (sum, p, x) => sum + (Math.exp(p) - Math.exp(second[x])) * (p - second[x]),
    0,
  );
}
