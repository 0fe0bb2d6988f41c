// The controls around a drawing: which view it shows, and which of its nodes are kept.

let explorers = 0;

/** Whether two trees have the same edges, whatever the order of their nodes. */
function sameTree(first, second) {
  const key = (view) => view.nodes.map((node, at) => `${node}<${view.nodes[view.parents[at]]}`);
  return key(first).sort().join() === key(second).sort().join();
}

class Explorer {
  constructor(root, model) {
    this.data = JSON.parse(root.querySelector("script").textContent);
    this.model = model;
    this.views = [...this.data.trees, ...(this.data.union ? [this.data.union] : [])];
    this.readout = html("dl", { class: "readout", "aria-live": "polite" });
    this.canvas = html("div", { class: "canvas" });
    this.notice = html("p", { class: "notice" });
    this.beliefs = html("div", { class: "beliefs" });
    this.distances = html("div", { class: "distances" });
    this.restore = html("button", { type: "button", class: "restore" }, "Tick all");
    this.restore.addEventListener("click", () => {
      for (const box of this.canvas.querySelectorAll("input")) box.checked = true;
      this.removed.clear();
      this.update();
    });
    const panel = (title, content) =>
      html("div", {}, html("p", { class: "label" }, title), content);
    root.append(
      html("div", { class: "controls" }, this.viewChoice(), this.sizeSlider(), this.restore),
      html("div", { class: "stage" }, this.readout, this.canvas, this.legend()),
      this.notice,
      html(
        "div",
        { class: "pair" },
        panel("The target's belief", this.beliefs),
        this.data.sizes.length > 1 && panel("Distance of the best tree, by size", this.distances),
      ),
    );
    this.select(this.views[0]);
    new ResizeObserver(() => this.drawing.arrange()).observe(this.canvas);
    // No script runs once a page is laid out for paper, so the drawing takes its width beforehand.
    for (const event of ["beforeprint", "afterprint"]) {
      addEventListener(event, () => {
        this.canvas.classList.toggle("for-paper", event === "beforeprint");
        this.drawing.arrange();
      });
    }
  }

  viewChoice() {
    const name = `view-${explorers++}`;
    this.radios = this.views.map((view) => {
      const radio = html("input", { type: "radio", name });
      radio.addEventListener("change", () => this.select(view));
      return radio;
    });
    const labels = this.radios.map((radio, at) => {
      const text = this.views[at] === this.data.union ? "Union" : `Tree ${at + 1}`;
      return html("label", {}, radio, html("span", {}, text));
    });
    const attributes = { class: "choice", role: "radiogroup", "aria-label": "Trees of the beam" };
    return labels.length > 1 && html("div", attributes, labels);
  }

  sizeSlider() {
    const { sizes } = this.data;
    this.slider = html("input", { type: "range", min: 1, max: sizes.length, "aria-label": "Size" });
    this.slider.addEventListener("input", () => this.select(sizes[this.slider.value - 1]));
    this.size = html("span", { class: "figure" });
    return sizes.length > 1 && html("label", { class: "size" }, "Size", this.slider, this.size);
  }

  legend() {
    const [favoured, rival] = [this.data.favoured, this.data.rival].map(
      (x) => this.model.classes[x],
    );
    const figures = this.model.classes.length === 2 ? `in ${favoured}` : "of each node's top class";
    return html(
      "p",
      { class: "key" },
      "Arrows are messages in log-odds, wider when stronger: ",
      html("b", { class: "up" }, `+ favours ${favoured}`),
      ", ",
      html("b", { class: "down" }, `- favours ${rival}`),
      `. Cards give the prior and the whole graph's belief ${figures}.`,
    );
  }

  select(view) {
    const { sizes, union } = this.data;
    const matches = (other) =>
      other === view || (![view, other].includes(union) && sameTree(view, other));
    this.view = view;
    this.removed = new Set();
    this.step = sizes.findIndex(matches);
    this.radios.forEach((radio, at) => (radio.checked = matches(this.views[at])));
    const fitting = sizes.findIndex((other) => other.nodes.length >= view.nodes.length);
    this.slider.value = fitting < 0 ? sizes.length : fitting + 1;
    this.size.textContent = view.nodes.length;

    const before = sizes[this.step - 1]?.nodes ?? view.nodes;
    const added = new Set(view.nodes.filter((node) => !before.includes(node)));
    this.drawing = new Drawing(this.data, this.model, view, added, (node, kept) => {
      this.removed[kept ? "delete" : "add"](node);
      this.update();
    });
    this.canvas.replaceChildren(this.drawing.element);
    if (sizes.length > 1) this.distances.replaceChildren(distancePlot(sizes, this.step));
    this.update();
  }

  update() {
    const { data, model, view } = this;
    const reached = reachable(view.edges, (at) => !this.removed.has(view.nodes[at]));
    const edges = view.edges.filter(([a, b]) => reached.has(a) && reached.has(b));
    const priors = view.nodes.map((node) => data.nodes[node].prior);
    const result = propagate(priors, edges, model.potentials);
    this.drawing.show(result, reached);

    const subject = view === data.union ? "union" : "tree";
    const belief = result.logBelief.map(Math.exp);
    const texts = belief.map((value, x) => probability(value, [0, 1].includes(priors[0][x])));
    this.beliefs.replaceChildren(...beliefPlot(data, model, belief, texts, subject));

    const whole = this.removed.size === 0;
    const distance = whole ? view.distance : divergence(result.logBelief, data.logBelief);
    const cycles = edges.length - reached.size + 1;
    const shape = [
      whole ? counted(reached.size, "node") : `${reached.size} of ${view.nodes.length} nodes`,
      cycles > 0 && counted(cycles, "cycle"),
      whole && view.proven && "proven optimal",
    ];
    const side = data.threshold !== null && (belief[1] >= data.threshold ? "reaches" : "below");
    const name = model.classes[data.favoured];
    const figure = (style, title, value, note) =>
      html(
        "div",
        { class: style },
        html("dt", {}, title),
        html("dd", { class: "big" }, value),
        html("dd", {}, note),
      );
    this.readout.replaceChildren(
      figure(
        "here",
        `This ${subject}`,
        texts[data.favoured],
        `belief in ${name}${side ? `, ${side} the threshold` : ""}`,
      ),
      figure("whole", "Whole graph", data.beliefs[data.favoured], `belief in ${name}`),
      figure("distance", "Distance", number(distance), shape.filter(Boolean).join(", ")),
    );
    // Not `disabled`, which would drop the keyboard's focus when the button is used.
    this.restore.setAttribute("aria-disabled", whole);
    const unsettled = "BP did not converge on these nodes, so their belief may be wrong.";
    this.notice.textContent = `${result.converged ? "" : unsettled} ${view.omission}`.trim();
  }
}
