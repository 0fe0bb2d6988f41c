// Sum-product BP on a tree or a union, with some nodes left out.
//
// A union with cycles can have several fixed points, so the schedule is the kernels': uniform
// messages at first, nodes in order, each new message used at once, damping when progress stalls.
//
// Nodes are given by their positions in the view, and an edge is [source, target, type]. The
// letters x and y stand for classes.

const TARGET_POSITION = 0;
/** Stands for the logarithm of zero, as in the API. */
const LOG_ZERO = -1e30;
const TOLERANCE = 1e-12;
const MAX_SWEEPS = 1000;
/** Damping starts when this many sweeps have not halved the change. */
const SWEEPS_PER_CHECK = 20;
const DAMPING = 0.5;

function sum(values, start = 0) {
  return values.reduce((total, value) => total + value, start);
}

function finiteLog(value) {
  return Math.max(Math.log(value), LOG_ZERO);
}

/** Shifts logarithms so that their exponentials sum to 1. */
function normaliseLogs(logs) {
  const top = Math.max(...logs);
  const logTotal = Math.log(sum(logs.map((log) => Math.exp(log - top))));
  return logs.map((log) => log - top - logTotal);
}

/** Returns the positions that a path of kept nodes still joins to the target. */
function reachableFromTarget(edges, isKept) {
  const reached = new Set([TARGET_POSITION]);
  // Iterating over a set also visits what is added meanwhile.
  for (const position of reached) {
    for (const [source, target] of edges) {
      if (source === position && isKept(target)) reached.add(target);
      if (target === position && isKept(source)) reached.add(source);
    }
  }
  return reached;
}

/** Returns what a sender with this evidence sends along one direction of an edge. */
function passThroughPotential({ potential, fromSource }, evidence) {
  const classCount = evidence.length;
  // A potential is stored row by row, and the source's class picks the row.
  const [senderStride, receiverStride] = fromSource ? [classCount, 1] : [1, classCount];
  const message = evidence.map((_, x) =>
    sum(evidence.map((weight, y) => weight * potential[y * senderStride + x * receiverStride])),
  );
  const total = sum(message);
  return message.map((value) => value / total);
}

/** Runs BP when it is made. Afterwards it has the messages, the beliefs and `converged`. */
class Propagation {
  constructor(priors, edges, potentials) {
    this.priors = priors;
    // For each sender, this maps each receiver to that direction of their edge.
    this.outgoing = priors.map(() => new Map());
    const classCount = priors[TARGET_POSITION].length;
    const uniform = new Array(classCount).fill(1 / classCount);
    for (const [source, target, type] of edges) {
      const potential = potentials[type];
      this.outgoing[source].set(target, { potential, fromSource: true, message: uniform });
      this.outgoing[target].set(source, { potential, fromSource: false, message: uniform });
    }
    this.converged = this.sweepUntilSettled();
  }

  /** Returns undefined if no edge joins the two. */
  message(sender, receiver) {
    return this.outgoing[sender].get(receiver)?.message;
  }

  targetLogBelief() {
    return normaliseLogs(this.unnormalisedLogBelief(TARGET_POSITION));
  }

  unnormalisedLogBelief(position) {
    const neighbours = [...this.outgoing[position].keys()];
    const incoming = neighbours.map((neighbour) => this.message(neighbour, position));
    return this.priors[position].map((prior, x) => {
      const logMessages = incoming.map((message) => finiteLog(message[x]));
      return sum(logMessages, finiteLog(prior));
    });
  }

  /** Returns whether the messages settled. */
  sweepUntilSettled() {
    let damping = 0;
    let changeAtLastCheck = Infinity;
    let change = Infinity;
    for (let sweep = 1; sweep <= MAX_SWEEPS && change > TOLERANCE; sweep++) {
      change = 0;
      for (const sender of this.outgoing.keys()) {
        change = Math.max(change, this.updateMessagesFrom(sender, damping));
      }
      if (sweep % SWEEPS_PER_CHECK === 0) {
        if (change > changeAtLastCheck / 2) damping = DAMPING;
        changeAtLastCheck = change;
      }
    }
    return change <= TOLERANCE;
  }

  /** Returns the largest change in the logarithm of a message, before damping. */
  updateMessagesFrom(sender, damping) {
    const logBelief = this.unnormalisedLogBelief(sender);
    let change = 0;
    for (const [receiver, direction] of this.outgoing[sender]) {
      // A sender leaves out what it heard from the receiver itself.
      const heard = this.message(receiver, sender);
      const logEvidence = normaliseLogs(logBelief.map((log, x) => log - finiteLog(heard[x])));
      const old = direction.message;
      const next = passThroughPotential(direction, logEvidence.map(Math.exp));
      const changes = next.map((value, x) => Math.abs(finiteLog(value) - finiteLog(old[x])));
      change = Math.max(change, ...changes);
      direction.message = next.map((value, x) => damping * old[x] + (1 - damping) * value);
    }
    return change;
  }
}

/** Returns the symmetric KL divergence between two beliefs, which are given as logarithms. */
function distanceBetween(first, second) {
  return sum(first.map((log, x) => (Math.exp(log) - Math.exp(second[x])) * (log - second[x])));
}
