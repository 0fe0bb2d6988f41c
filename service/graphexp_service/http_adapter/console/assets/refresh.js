// Keeps current each part of the page that has `data-refresh`, which is the part's own address.
//
// A part that comes back with `data-reload` has the whole page loaded again.

const TIMEOUT_MS = 30_000;
const AFTER_FAILURE_MS = 3000;
const UNAUTHENTICATED = 401;

/** The reason for each part, by its id, that could not be had the last time. */
const refreshFailures = new Map();

/** The browser parses the answer itself, so this script never turns text into markup. */
function requestDocument(url) {
  return new Promise((resolve) => {
    const request = new XMLHttpRequest();
    request.open("GET", url);
    request.responseType = "document";
    request.timeout = TIMEOUT_MS;
    request.addEventListener("loadend", () => resolve(request));
    request.send();
  });
}

function showRefreshFailures() {
  const [reason] = refreshFailures.values();
  const banner = document.getElementById("out-of-date");
  banner.textContent = reason ? `This page is out of date, and keeps trying. ${reason}` : "";
}

async function refreshPart(part) {
  const { status, response } = await requestDocument(part.dataset.refresh);
  const fresh = response?.getElementById(part.id);
  if (status === UNAUTHENTICATED || fresh?.hasAttribute("data-reload")) {
    location.reload();
    return;
  }
  if (fresh) {
    refreshFailures.delete(part.id);
    if (!fresh.isEqualNode(part)) part.replaceWith(fresh);
  } else {
    const reason = response?.querySelector(".reason")?.textContent;
    refreshFailures.set(part.id, reason ?? "The service does not answer.");
  }
  showRefreshFailures();
}

/** A link must not move from under a hand that is choosing it by keyboard, or marking text. */
function isInUse(part) {
  const selection = getSelection();
  const hasMarkedText = !selection.isCollapsed && part.contains(selection.anchorNode);
  return hasMarkedText || part.querySelector(":focus-visible") !== null;
}

async function keepCurrent(id) {
  for (let part; (part = document.getElementById(id)).dataset.refresh; ) {
    const pause = refreshFailures.has(id) ? AFTER_FAILURE_MS : Number(part.dataset.everyMs);
    await new Promise((resolve) => setTimeout(resolve, pause));
    const isPaused = document.getElementById("pause")?.checked;
    if (!document.hidden && !isPaused && !isInUse(part)) await refreshPart(part);
  }
}

for (const part of document.querySelectorAll("[data-refresh]")) keepCurrent(part.id);
