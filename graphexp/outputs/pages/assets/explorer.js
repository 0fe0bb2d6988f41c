// The controls around a drawing: which view it shows, and which of its nodes are kept.
//
// A view is a tree or the union. The data comes from explorer.py.

const NOT_CONVERGED = "BP did not converge on these nodes, so their belief may be wrong.";

/** As in graphexp/common/tolerances.py. */
const SAME_BELIEF = 1e-6;

// Each explorer's radio buttons need a name of their own.
let explorerCount = 0;

/** Whether two trees have the same edges, whatever the order of their nodes. */
function sameTree(first, second) {
  const edgesAsText = ({ nodes, parents }) =>
    nodes
      .map((nodeIndex, position) => `${nodeIndex}<${nodes[parents[position]]}`)
      .sort()
      .join();
  return edgesAsText(first) === edgesAsText(second);
}

function sideOfThreshold(reaches) {
  return `${reaches ? "reaches" : "below"} the threshold`;
}

/** Returns the verdict that a belief gives, in words. The rule is that of explain/agreement.py. */
function verdictOf(belief, threshold, classes) {
  if (threshold !== null) return sideOfThreshold(belief[SPAM] >= threshold);
  const [top, runnerUp] = [...belief].sort((a, b) => b - a);
  if (runnerUp > (1 - TIE_TOLERANCE) * top) return "undecided";
  return `most likely ${classes[belief.indexOf(top)]}`;
}

function titledPanel(title, content) {
  return html("div", {}, html("p", { class: "label" }, title), content);
}

function readoutFigure({ style, title, value, note }) {
  return html(
    "div",
    { class: style },
    html("dt", {}, title),
    html("dd", { class: "big" }, value),
    html("dd", {}, note),
  );
}

class Explorer {
  /** `root` holds one explanation's data. `model` has the classes and the potentials. */
  constructor(root, model) {
    this.data = JSON.parse(root.querySelector("script").textContent);
    this.model = model;
    const { trees, union, treesBySize, nodes } = this.data;
    this.beamViews = union ? [...trees, union] : trees;
    this.readout = html("dl", { class: "readout", "aria-live": "polite" });
    this.canvas = html("div", { class: "canvas" });
    this.notice = html("p", { class: "notice" });
    this.beliefChart = html("div", { class: "beliefs" });
    this.distanceChart = html("div", { class: "distances" });
    const targetKind = nodes[trees[0].nodes[TARGET_POSITION]].kind;
    const controls = [this.makeViewChoice(), this.makeSizeSlider(), this.makeTickAllButton()];
    root.append(
      html("div", { class: "controls" }, controls),
      html("div", { class: "stage" }, this.readout, this.canvas, this.makeLegend()),
      this.notice,
      html(
        "div",
        { class: "pair" },
        titledPanel(`The ${targetKind}'s belief`, this.beliefChart),
        treesBySize.length > 1 &&
          titledPanel("Distance of the best tree, by size", this.distanceChart),
      ),
    );
    this.select(trees[0]);
    this.rearrangeWhenResized();
  }

  /** Returns the radio buttons, or false if there is only one view to choose. */
  makeViewChoice() {
    explorerCount++;
    const name = `view-${explorerCount}`;
    this.radios = this.beamViews.map((view) => {
      const radio = control({ type: "radio", name });
      radio.addEventListener("change", () => this.select(view));
      return radio;
    });
    const labels = this.beamViews.map((view, index) => {
      const text = view === this.data.union ? "Union" : `Tree ${index + 1}`;
      return html("label", {}, this.radios[index], html("span", {}, text));
    });
    const attributes = { class: "choice", role: "radiogroup", "aria-label": "Trees of the beam" };
    return labels.length > 1 && html("div", attributes, labels);
  }

  /** Returns the slider, or false if there is only one size. */
  makeSizeSlider() {
    const { treesBySize } = this.data;
    const max = treesBySize.length;
    this.slider = control({ type: "range", min: 1, max, "aria-label": "Size" });
    this.slider.addEventListener("input", () => this.select(treesBySize[this.slider.value - 1]));
    this.sizeFigure = html("span", { class: "figure" });
    return max > 1 && html("label", { class: "size" }, "Size", this.slider, this.sizeFigure);
  }

  makeTickAllButton() {
    this.tickAll = html("button", { type: "button", class: "restore" }, "Tick all");
    this.tickAll.addEventListener("click", () => {
      for (const box of this.canvas.querySelectorAll("input")) box.checked = true;
      this.unticked.clear();
      this.recompute();
    });
    return this.tickAll;
  }

  makeLegend() {
    const { classes } = this.model;
    const favoured = classes[this.data.favoured];
    const rival = classes[this.data.rival];
    const whichClass = classes.length === 2 ? `in ${favoured}` : "of each node's top class";
    const kindsOf = (nodes) => [...new Set(nodes.map(({ kind }) => kind))].join(", ");
    const links = kindsOf(this.data.nodes.filter(({ isLink }) => isLink));
    const switches = kindsOf(this.data.nodes.filter(({ isSwitch }) => isSwitch));
    return html(
      "p",
      { class: "key" },
      "Arrows are messages in log-odds, wider when stronger: ",
      html("b", { class: "up" }, `+ favours ${favoured}`),
      ", ",
      html("b", { class: "down" }, `- favours ${rival}`),
      `. Cards give the prior and the whole graph's belief ${whichClass}.`,
      links && ` A hexagon marks a link that accounts can share: ${links}.`,
      switches && ` These pass next to nothing unless decisions count against them: ${switches}.`,
    );
  }

  rearrangeWhenResized() {
    new ResizeObserver(() => this.drawing.arrange()).observe(this.canvas);
    // No script runs once a page is laid out for paper, so the drawing takes its width beforehand.
    for (const event of ["beforeprint", "afterprint"]) {
      addEventListener(event, () => {
        this.canvas.classList.toggle("for-paper", event === "beforeprint");
        this.drawing.arrange();
      });
    }
  }

  /** Shows a view, with all its nodes ticked. */
  select(view) {
    const { treesBySize } = this.data;
    this.view = view;
    this.unticked = new Set();
    this.moveControlsToView();

    // Only a best tree of its size has a smaller tree to compare with, and so any new nodes.
    const sizeIndex = treesBySize.findIndex((tree) => this.isShown(tree));
    const smallerNodes = sizeIndex > 0 ? treesBySize[sizeIndex - 1].nodes : view.nodes;
    const newNodes = new Set(view.nodes.filter((nodeIndex) => !smallerNodes.includes(nodeIndex)));
    this.drawing = new Drawing(this.data, this.model, view, newNodes, (nodeIndex, kept) => {
      if (kept) this.unticked.delete(nodeIndex);
      else this.unticked.add(nodeIndex);
      this.recompute();
    });
    this.canvas.replaceChildren(this.drawing.element);
    if (treesBySize.length > 1) {
      this.distanceChart.replaceChildren(distancePlot(treesBySize, sizeIndex));
    }
    this.recompute();
  }

  /** Whether this is the view on show. The same tree can be in the beam and the best of a size. */
  isShown(view) {
    const { union } = this.data;
    if (view === union || this.view === union) return view === this.view;
    return sameTree(view, this.view);
  }

  moveControlsToView() {
    const { treesBySize } = this.data;
    this.radios.forEach((radio, index) => {
      radio.checked = this.isShown(this.beamViews[index]);
    });
    // A union can be larger than every tree. The slider then stays at its end.
    const size = this.view.nodes.length;
    const firstAsLarge = treesBySize.findIndex((tree) => tree.nodes.length >= size);
    this.slider.value = firstAsLarge < 0 ? treesBySize.length : firstAsLarge + 1;
    this.sizeFigure.textContent = size;
  }

  /** Runs BP on the ticked nodes, and shows the result. */
  recompute() {
    const { data, model, view } = this;
    const isTicked = (position) => !this.unticked.has(view.nodes[position]);
    const reached = reachableFromTarget(view.edges, isTicked);
    const edges = view.edges.filter(([a, b]) => reached.has(a) && reached.has(b));
    const priors = view.nodes.map((nodeIndex) => data.nodes[nodeIndex].prior);
    const propagation = new Propagation(priors, edges, model.potentials);
    this.drawing.show(propagation, reached);

    const logBelief = propagation.targetLogBelief();
    const belief = logBelief.map(Math.exp);
    const texts = priors[TARGET_POSITION].map((prior, x) =>
      formatProbability(belief[x], { certain: prior === 0 || prior === 1 }),
    );
    const shown = { name: view === data.union ? "union" : "tree", belief, texts };
    this.beliefChart.replaceChildren(...beliefPlot(data, model, shown));

    const allTicked = this.unticked.size === 0;
    const distance = allTicked ? view.distance : distanceBetween(logBelief, data.logBelief);
    this.showReadout(shown, distance, this.describeShape(reached.size, edges.length));
    // The attribute `disabled` would drop the keyboard's focus when the button is used.
    this.tickAll.setAttribute("aria-disabled", allTicked);
    const warnings = [!propagation.converged && NOT_CONVERGED, view.omission];
    this.notice.textContent = warnings.filter(Boolean).join(" ");
  }

  /** Returns text such as "7 of 9 nodes, 1 cycle". */
  describeShape(nodeCount, edgeCount) {
    const allTicked = this.unticked.size === 0;
    const parts = [
      allTicked ? counted(nodeCount, "node") : `${nodeCount} of ${this.view.nodes.length} nodes`,
    ];
    const cycleCount = edgeCount - nodeCount + 1;
    if (cycleCount > 0) parts.push(counted(cycleCount, "cycle"));
    if (allTicked && this.view.proven) parts.push("proven optimal");
    return parts.join(", ");
  }

  /** Returns the verdict that a view's belief gives, and whether it is the whole graph's. */
  judge(belief) {
    const { threshold, reachesThreshold, logBelief } = this.data;
    const { classes } = this.model;
    const whole = logBelief.map(Math.exp);
    // Rounding must not move a review that lies right on the threshold.
    const ofWhole =
      threshold === null ? verdictOf(whole, null, classes) : sideOfThreshold(reachesThreshold);
    const isSame = whole.every((value, x) => Math.abs(belief[x] - value) <= SAME_BELIEF * value);
    const verdict = isSame ? ofWhole : verdictOf(belief, threshold, classes);
    return { verdict, agrees: verdict === ofWhole };
  }

  showReadout(shown, distance, shapeText) {
    const { favoured, threshold, beliefTexts } = this.data;
    const beliefNote = `belief in ${this.model.classes[favoured]}`;
    const { verdict, agrees } = this.judge(shown.belief);
    let note = threshold === null && agrees ? beliefNote : `${beliefNote}, ${verdict}`;
    if (!agrees) note += ", unlike the whole graph";
    const style = agrees ? "here" : "here disagrees";
    const figures = [
      { style, title: `This ${shown.name}`, value: shown.texts[favoured], note },
      { style: "whole", title: "Whole graph", value: beliefTexts[favoured], note: beliefNote },
      { style: "distance", title: "Distance", value: formatNumber(distance), note: shapeText },
    ];
    this.readout.replaceChildren(...figures.map(readoutFigure));
  }
}
