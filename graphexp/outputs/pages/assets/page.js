// Starts each explorer when it first shows, and runs the picker.

const model = JSON.parse(document.getElementById("model").textContent);
const startedRoots = new Set();

function startExplorerIn(container) {
  const root = container.querySelector(".explorer");
  if (!root || startedRoots.has(root)) return;
  startedRoots.add(root);
  new Explorer(root, model);
}

for (const worstCase of document.querySelectorAll("details.case")) {
  worstCase.addEventListener("toggle", () => startExplorerIn(worstCase));
}

// The articles are hidden here and not in the markup, so that all of them show without scripts.
const articles = [...document.querySelectorAll("article.explanation")];
const picker = document.getElementById("picker");

/** An index past either end wraps round. */
function showArticle(index) {
  const chosen = (index + articles.length) % articles.length;
  for (const article of articles) article.hidden = article !== articles[chosen];
  if (picker) picker.selectedIndex = chosen;
  startExplorerIn(articles[chosen]);
}

if (picker) {
  const previous = document.getElementById("previous");
  const next = document.getElementById("next");
  picker.addEventListener("change", () => showArticle(picker.selectedIndex));
  previous.addEventListener("click", () => showArticle(picker.selectedIndex - 1));
  next.addEventListener("click", () => showArticle(picker.selectedIndex + 1));
}
if (articles.length > 0) showArticle(0);
