// Starts each explorer when it first shows, and runs the picker.

const model = JSON.parse(document.getElementById("model").textContent);
const started = new Set();

function start(container) {
  const root = container?.querySelector(".explorer");
  if (!root || started.has(root)) return;
  started.add(root);
  new Explorer(root, model);
}

for (const details of document.querySelectorAll("details.case")) {
  details.addEventListener("toggle", () => start(details));
}

// The articles are hidden here and not in the markup, so that all of them show without scripts.
const articles = [...document.querySelectorAll("article.explanation")];
const picker = document.getElementById("picker");

function pick(index) {
  const chosen = (index + articles.length) % articles.length;
  articles.forEach((article, at) => (article.hidden = at !== chosen));
  if (picker) picker.selectedIndex = chosen;
  start(articles[chosen]);
}

if (picker) {
  picker.addEventListener("change", () => pick(picker.selectedIndex));
  document
    .getElementById("previous")
    .addEventListener("click", () => pick(picker.selectedIndex - 1));
  document.getElementById("next").addEventListener("click", () => pick(picker.selectedIndex + 1));
}
pick(0);
