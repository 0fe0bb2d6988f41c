// One view, drawn as a card per node with an arrow per message.
//
// The browser lays the cards out on a grid, so they cannot overlap; the arrows follow the cards.
// Levels run left to right where they fit, and otherwise make an indented outline.

const SHAPES = {
  review: "M2 1h8v10h-8zM4 4h4M4 7h4",
  reviewer: "M3.5 3.5a2.5 2.5 0 1 0 5 0a2.5 2.5 0 1 0-5 0M1 11.5a5 4 0 0 1 10 0z",
  product: "M6 .5l5.5 5.5l-5.5 5.5l-5.5-5.5z",
  node: "M1.5 6a4.5 4.5 0 1 0 9 0a4.5 4.5 0 1 0-9 0",
};
const LEAST_CARD = 158;
const GUTTER = 72;
const MOST_ROWS = 6; // Beyond this, the outline's flat cards make a much shorter drawing.

class Drawing {
  /** `added` holds the nodes to mark as new; `onToggle(node, kept)` hears the tick boxes. */
  constructor(data, model, view, added, onToggle) {
    Object.assign(this, { data, model, view });
    this.children = view.nodes.map(() => []);
    this.depths = [];
    view.parents.forEach((parent, at) => {
      this.depths[at] = at ? this.depths[parent] + 1 : 0;
      this.children[parent]?.push(at);
    });
    // Each edge as [sender, receiver]; those that close a cycle run from the later node.
    this.cycles = view.edges
      .map(([a, b]) => [Math.max(a, b), Math.min(a, b)])
      .filter(([later, earlier]) => view.parents[later] !== earlier);
    const below = (at) => [at, ...this.children[at].flatMap(below)];
    this.order = below(0);
    this.cards = view.nodes.map((node, at) => this.card(at, added.has(node), onToggle));
    this.arrows = svg("svg", { class: "arrows", "aria-hidden": "true" });
    const cards = this.order.map((at) => this.cards[at]);
    this.element = html("div", { class: "drawing" }, this.arrows, cards);
    this.element.classList.toggle("cyclic", this.cycles.length > 0);
  }

  node(at) {
    return this.data.nodes[this.view.nodes[at]];
  }

  name(at) {
    return `${this.node(at).kind} ${this.node(at).shortId}`;
  }

  card(at, isNew, onToggle) {
    const node = this.node(at);
    const label = at && `Keep ${this.name(at)}, which sends to ${this.name(this.view.parents[at])}`;
    const box = at && html("input", { type: "checkbox", checked: true, "aria-label": label });
    if (box) box.addEventListener("change", () => onToggle(this.view.nodes[at], box.checked));
    const mark = at === 0 ? "target" : isNew && "new";
    const icon = svg("svg", { viewBox: "0 0 12 12" }, svg("path", { d: SHAPES[node.kind] ?? "" }));
    const figure = (name, text, style = name) =>
      html("span", { class: `line ${style}` }, html("span", {}, name), html("b", {}, text));
    return html(
      at ? "label" : "div",
      { class: `card${at ? "" : " target"}${isNew ? " new" : ""}`, "data-kind": node.kind },
      box,
      html("span", { class: "kind" }, icon, node.kind, mark && html("i", {}, mark)),
      html(
        "span",
        { class: "title" },
        html("bdi", { class: "id", title: node.id }, node.shortId),
        node.degree && html("span", { class: "muted" }, node.degree),
      ),
      html(
        "span",
        { class: "lines" },
        figure("prior", node.priorText),
        figure("belief", node.beliefText),
        at > 0 && this.model.classes.length > 2 && figure("sends", ""),
        at > 0 && figure("message", ""),
      ),
      this.cycles
        .filter(([sender]) => sender === at)
        .map(([, other]) => html("span", { class: "cycle", "data-to": other })),
    );
  }

  /** A message in the explanation's log-odds; undefined along an edge that is left out. */
  strength(sender, receiver) {
    const message = this.result.message(sender, receiver);
    return message && logOf(message[this.data.favoured]) - logOf(message[this.data.rival]);
  }

  show(result, reached) {
    this.result = result;
    this.cards.forEach((card, at) => {
      card.classList.toggle("out", !reached.has(at));
      if (at === 0) return;
      const parent = this.view.parents[at];
      const message = result.message(at, parent);
      card.querySelector(".message b").textContent = message
        ? signed(this.strength(at, parent))
        : "none";
      for (const note of card.querySelectorAll(".cycle")) {
        const other = Number(note.dataset.to);
        const strength = this.strength(at, other);
        const link = strength === undefined ? "linked" : `sends ${signed(strength)}`;
        note.textContent = `also ${link} to ${this.name(other)}`;
      }
      const sends = card.querySelector(".sends b");
      if (sends) sends.textContent = message ? topClass(message, this.model.classes) : "nothing";
    });
    this.arrange();
  }

  arrange() {
    const width = this.element.clientWidth;
    if (width === 0) return;
    const levels = Math.max(...this.depths) + 1;
    const leaves = (at) => this.children[at].reduce((sum, child) => sum + leaves(child), 0) || 1;
    const fits = levels * (LEAST_CARD + GUTTER) - GUTTER <= width;
    const wide = width > 560 && fits && leaves(0) <= MOST_ROWS;
    this.element.classList.toggle("outline", !wide);
    this.element.style.setProperty("--levels", levels);
    const indent = Math.max(8, Math.min(32, (width - 230) / Math.max(levels - 1, 1)));
    let row = 1;
    for (const at of this.order) {
      const { style } = this.cards[at];
      style.gridArea = wide ? `${row} / ${this.depths[at] + 1} / span ${leaves(at)}` : "";
      style.marginLeft = wide ? "" : `${this.depths[at] * indent}px`;
      if (this.children[at].length === 0) row++;
    }
    const boxes = this.cards.map((card) => ({
      left: card.offsetLeft,
      right: card.offsetLeft + card.offsetWidth,
      middle: card.offsetTop + card.offsetHeight / 2,
      bottom: card.offsetTop + card.offsetHeight,
    }));
    const branch = (at) => (wide ? this.across(at, boxes) : this.upwards(at, boxes, indent));
    this.arrows.replaceChildren(
      ...this.cycles.map((ends) => this.loop(ends, boxes, wide)),
      ...this.order.slice(1).flatMap(branch),
    );
  }

  /** The colour and the width both repeat the signed figure that is written beside the arrow. */
  arrow(sender, receiver, line, head, style = "") {
    const strength = this.strength(sender, receiver);
    const side = strength >= 0.005 ? "up" : strength <= -0.005 ? "down" : "";
    const width = 1.25 + Math.min(Math.abs(strength ?? 0), 5) * 0.6;
    return svg(
      "g",
      { class: `arrow ${style} ${strength === undefined ? "cut" : side}` },
      svg("path", { d: line, "stroke-width": width }),
      head && strength !== undefined && svg("path", { class: "head", d: head }),
    );
  }

  across(at, boxes) {
    const parent = this.view.parents[at];
    const [from, to] = [boxes[at], boxes[parent]];
    // Siblings' arrows arrive side by side, so that each head shows.
    const siblings = this.children[parent];
    const spacing = Math.min(14, 56 / siblings.length);
    const y = to.middle + (siblings.indexOf(at) - (siblings.length - 1) / 2) * spacing;
    const [tip, bend] = [to.right + 1, from.left - 42];
    const line =
      `M${from.left} ${from.middle}H${bend}` +
      `C${bend - 16} ${from.middle} ${tip + 20} ${y} ${tip + 8} ${y}`;
    const strength = this.strength(at, parent);
    const place = { x: from.left - 4, y: from.middle + (from.middle > y + 1 ? 17 : -8) };
    return [
      this.arrow(at, parent, line, `M${tip} ${y}l9-5v10z`),
      svg("text", { ...place, "text-anchor": "end" }, strength !== undefined && signed(strength)),
    ];
  }

  upwards(at, boxes, indent) {
    const parent = this.view.parents[at];
    const [from, to] = [boxes[at], boxes[parent]];
    const x = to.left + Math.min(indent / 2, 12);
    // Siblings share a rail, each drawing the stretch up to the one before it.
    const earlier = this.children[parent][this.children[parent].indexOf(at) - 1];
    const tip = earlier === undefined ? to.bottom + 1 : boxes[earlier].middle + 3;
    const line = `M${from.left} ${from.middle}H${x}V${tip + 7}`;
    return [this.arrow(at, parent, line, `M${x} ${tip}l5 8h-10z`)];
  }

  loop([sender, receiver], boxes, wide) {
    const [from, to] = [boxes[sender], boxes[receiver]];
    const [y0, y1] = [from.bottom - 14, to.bottom - 14];
    // Longer links swing out further, so that nested ones stay apart.
    const swing = Math.min(14 + Math.abs(y1 - y0) / 16, 34);
    let [x0, x1, reach0, reach1] = [from.right, to.right, swing, swing];
    if (wide && from.left > to.right) [x0, reach0, reach1] = [from.left, -40, 40];
    if (wide && from.right < to.left) [x1, reach0, reach1] = [to.left, 40, -40];
    const line = `M${x0} ${y0}C${x0 + reach0} ${y0} ${x1 + reach1} ${y1} ${x1} ${y1}`;
    return this.arrow(sender, receiver, line, "", "cycle");
  }
}
