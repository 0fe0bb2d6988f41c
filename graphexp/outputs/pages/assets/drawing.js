// One view, drawn as a card per node with an arrow per message.
//
// The browser lays the cards out on a grid, so they cannot overlap; the arrows follow the cards.
// The tree's levels are columns where they fit, and otherwise make an indented outline.

const ICON_PATHS = {
  review: "M2 1h8v10h-8zM4 4h4M4 7h4",
  reviewer: "M3.5 3.5a2.5 2.5 0 1 0 5 0a2.5 2.5 0 1 0-5 0M1 11.5a5 4 0 0 1 10 0z",
  product: "M6 .5l5.5 5.5l-5.5 5.5l-5.5-5.5z",
  node: "M1.5 6a4.5 4.5 0 1 0 9 0a4.5 4.5 0 1 0-9 0",
};
/** A further link, of any kind, is a hexagon. */
const LINK_ICON_PATH = "M3.3 1.3h5.4l2.8 4.7l-2.8 4.7h-5.4l-2.8-4.7z";

// These are in pixels. The first two are also in drawing.css.
const LEAST_CARD_WIDTH = 158;
const COLUMN_GAP = 72;
const PHONE_WIDTH = 560;
const OUTLINE_CARD_WIDTH = 230;
const LEAST_INDENT = 8;
const MOST_INDENT = 32;

/** With more leaves than this, the outline's flat cards make a much shorter drawing. */
const MOST_LEAVES_IN_COLUMNS = 6;

/**
 * A `position` is a node's index in the view. A `nodeIndex` is its index in `data.nodes`, and so is
 * the same in every view.
 */
class Drawing {
  /** `newNodes` has the node indices to mark as new. A tick calls `onToggle(nodeIndex, kept)`. */
  constructor(data, model, view, newNodes, onToggle) {
    Object.assign(this, { data, model, view, onToggle });
    this.children = view.nodes.map(() => []);
    this.depths = view.nodes.map(() => 0);
    view.parents.forEach((parent, position) => {
      if (position === TARGET_POSITION) return;
      this.depths[position] = this.depths[parent] + 1;
      this.children[parent].push(position);
    });
    // An edge that closes a cycle is drawn from its later node to its earlier one.
    this.cycleEdges = view.edges
      .map(([a, b]) => ({ sender: Math.max(a, b), receiver: Math.min(a, b) }))
      .filter(({ sender, receiver }) => view.parents[sender] !== receiver);
    this.depthFirst = this.subtree(TARGET_POSITION);
    this.cards = view.nodes.map((nodeIndex, position) =>
      this.card(position, newNodes.has(nodeIndex)),
    );
    this.arrows = svg("svg", { class: "arrows", "aria-hidden": "true" });
    const cardsInOrder = this.depthFirst.map((position) => this.cards[position]);
    this.element = html("div", { class: "drawing" }, this.arrows, cardsInOrder);
    this.element.classList.toggle("cyclic", this.cycleEdges.length > 0);
  }

  node(position) {
    return this.data.nodes[this.view.nodes[position]];
  }

  name(position) {
    const { kind, shortId } = this.node(position);
    return `${kind} ${shortId}`;
  }

  /** Returns this position and all below it, depth first. */
  subtree(position) {
    return [position, ...this.children[position].flatMap((child) => this.subtree(child))];
  }

  isLeaf(position) {
    return this.children[position].length === 0;
  }

  leafCount(position) {
    return this.subtree(position).filter((below) => this.isLeaf(below)).length;
  }

  card(position, isNew) {
    const node = this.node(position);
    const isTarget = position === TARGET_POSITION;
    const icon = svg("path", { d: node.isLink ? LINK_ICON_PATH : ICON_PATHS[node.kind] });
    const id = html("bdi", { class: "id", title: node.id }, node.shortId);
    const badge = isTarget ? "explained" : isNew && "new";
    const styles = ["card", isTarget && "target", isNew && "new", node.isLink && "link"];
    const cycleNotes = this.cycleEdges
      .filter(({ sender }) => sender === position)
      .map(({ receiver }) => html("span", { class: "cycle", "data-to": receiver }));
    return html(
      isTarget ? "div" : "label",
      { class: styles.filter(Boolean).join(" "), "data-kind": node.kind },
      !isTarget && this.tickBox(position),
      html(
        "span",
        { class: "kind" },
        svg("svg", { viewBox: "0 0 12 12" }, icon),
        node.kind,
        badge && html("i", {}, badge),
      ),
      html(
        "span",
        { class: "title" },
        node.url ? html("a", { href: node.url }, id) : id,
        node.degree && this.degree(node),
        node.details.length > 0 &&
          html("span", { class: "details" }, node.details.map((text) => html("span", {}, text))),
      ),
      html(
        "span",
        { class: "lines" },
        cardLine("prior", node.priorText),
        cardLine("belief", node.beliefText),
        !isTarget && this.model.classes.length > 2 && cardLine("sends", ""),
        !isTarget && cardLine("message", ""),
      ),
      this.standing(node),
      cycleNotes,
    );
  }

  /** A count of reviews leads where the id does, so it is no further stop for Tab. */
  degree({ kind, degree, url }) {
    if (!url || kind === "node") return html("span", { class: "muted" }, degree);
    return html("a", { class: "muted", href: url, tabindex: -1 }, degree);
  }

  /** Returns the decision on a node, and those behind it that have no card in this view. */
  standing({ state, grounds, isIncriminated }) {
    const shown = this.view.nodes.map((nodeIndex) => this.data.nodes[nodeIndex]);
    const lines = grounds
      .filter(({ kind, id }) => !shown.some((node) => node.kind === kind && node.id === id))
      .map(({ text, url }) => html(url ? "a" : "span", { class: "ground", href: url || false }, text));
    const style = isIncriminated ? "standing up" : "standing";
    return state && html("span", { class: style }, html("b", {}, state), lines);
  }

  tickBox(position) {
    const parent = this.view.parents[position];
    const label = `Keep ${this.name(position)}, which sends to ${this.name(parent)}`;
    const box = control({ type: "checkbox", checked: true, "aria-label": label });
    box.addEventListener("change", () => this.onToggle(this.view.nodes[position], box.checked));
    return box;
  }

  /** Returns a message in the explanation's log-odds, or undefined if its edge is left out. */
  messageLogOdds(sender, receiver) {
    const message = this.propagation.message(sender, receiver);
    if (!message) return undefined;
    return finiteLog(message[this.data.favoured]) - finiteLog(message[this.data.rival]);
  }

  /** Shows the messages of a run of BP, and fades the cards of the positions not `reached`. */
  show(propagation, reached) {
    this.propagation = propagation;
    this.cards.forEach((card, position) => {
      card.classList.toggle("out", !reached.has(position));
      if (position !== TARGET_POSITION) this.writeMessages(card, position);
    });
    this.arrange();
  }

  writeMessages(card, position) {
    const parent = this.view.parents[position];
    const message = this.propagation.message(position, parent);
    card.querySelector(".message b").textContent = message
      ? formatLogOdds(this.messageLogOdds(position, parent))
      : "none";
    const sends = card.querySelector(".sends b");
    if (sends) {
      sends.textContent = message ? formatTopClass(message, this.model.classes) : "nothing";
    }
    for (const note of card.querySelectorAll(".cycle")) {
      const receiver = Number(note.dataset.to);
      const logOdds = this.messageLogOdds(position, receiver);
      const relation = logOdds === undefined ? "linked" : `sends ${formatLogOdds(logOdds)}`;
      note.textContent = `also ${relation} to ${this.name(receiver)}`;
    }
  }

  /** Lays the cards out for the present width, and draws the arrows between them. */
  arrange() {
    const width = this.element.clientWidth;
    if (width === 0) return; // The drawing is hidden.
    const levels = Math.max(...this.depths) + 1;
    const columnsFit = levels * (LEAST_CARD_WIDTH + COLUMN_GAP) - COLUMN_GAP <= width;
    const hasFewLeaves = this.leafCount(TARGET_POSITION) <= MOST_LEAVES_IN_COLUMNS;
    const inColumns = width > PHONE_WIDTH && columnsFit && hasFewLeaves;
    const roomPerLevel = (width - OUTLINE_CARD_WIDTH) / Math.max(levels - 1, 1);
    const indent = Math.max(LEAST_INDENT, Math.min(MOST_INDENT, roomPerLevel));
    this.element.classList.toggle("outline", !inColumns);
    this.element.style.setProperty("--levels", levels);
    this.placeCards({ inColumns, indent });
    this.drawArrows({ inColumns, indent });
  }

  placeCards({ inColumns, indent }) {
    // In columns, each leaf takes a row, and any other card spans the rows of its leaves.
    let row = 1;
    for (const position of this.depthFirst) {
      const { style } = this.cards[position];
      const depth = this.depths[position];
      style.gridArea = inColumns ? `${row} / ${depth + 1} / span ${this.leafCount(position)}` : "";
      style.marginLeft = inColumns ? "" : `${depth * indent}px`;
      if (this.isLeaf(position)) row++;
    }
  }

  drawArrows(layout) {
    const boxes = this.cards.map(boxOf);
    const curves = this.cycleEdges.map(({ sender, receiver }) =>
      cycleCurve(this.messageLogOdds(sender, receiver), boxes[sender], boxes[receiver], layout),
    );
    const branches = this.depthFirst
      .filter((position) => position !== TARGET_POSITION)
      .flatMap((position) => this.arrowToParent(position, boxes, layout));
    this.arrows.replaceChildren(...curves, ...branches);
  }

  arrowToParent(position, boxes, { inColumns, indent }) {
    const parent = this.view.parents[position];
    const logOdds = this.messageLogOdds(position, parent);
    const [from, to] = [boxes[position], boxes[parent]];
    const siblings = this.children[parent];
    const siblingIndex = siblings.indexOf(position);
    if (inColumns) {
      return arrowToTheLeft(logOdds, from, to, { siblingIndex, siblingCount: siblings.length });
    }
    const siblingAbove = siblingIndex > 0 ? boxes[siblings[siblingIndex - 1]] : undefined;
    return arrowUpwards(logOdds, from, to, { siblingAbove, indent });
  }
}

function cardLine(name, text) {
  return html("span", { class: `line ${name}` }, html("span", {}, name), html("b", {}, text));
}

function boxOf(card) {
  return {
    left: card.offsetLeft,
    right: card.offsetLeft + card.offsetWidth,
    middle: card.offsetTop + card.offsetHeight / 2,
    bottom: card.offsetTop + card.offsetHeight,
  };
}
