// Keeps current each part of the page that has `data-refresh`, which is the part's own address.
//
// A part that comes back with `data-reload` has the whole page loaded again.

const TIMEOUT_MS = 30_000;
const AFTER_FAILURE_MS = 3000;
const NOT_MODIFIED = 304;
const UNAUTHENTICATED = 401;

/** The reason for each part, by its id, that could not be had the last time. */
const refreshFailures = new Map();
/** The ETag of each part, by its id. */
const partTags = new Map();

/** The browser parses the answer itself, so this script never turns text into markup. */
function requestDocument(url, knownTag) {
  return new Promise((resolve) => {
    const request = new XMLHttpRequest();
    request.open("GET", url);
    if (knownTag) request.setRequestHeader("If-None-Match", knownTag);
    request.responseType = "document";
    request.overrideMimeType("text/html"); // Or an empty answer is parsed as XML, and logs errors.
    request.timeout = TIMEOUT_MS;
    request.addEventListener("loadend", () => resolve(request));
    request.send();
  });
}

function showRefreshFailures() {
  const [reason] = refreshFailures.values();
  const banner = document.getElementById("out-of-date");
  const text = reason ? `This page is out of date, and keeps trying. ${reason}` : "";
  if (banner.textContent !== text) banner.textContent = text; // A screen reader says each change.
}

async function refreshPart(part) {
  const request = await requestDocument(part.dataset.refresh, partTags.get(part.id));
  const { status, response } = request;
  const fresh = response?.getElementById(part.id);
  if (status === UNAUTHENTICATED || fresh?.hasAttribute("data-reload")) {
    location.reload();
    return;
  }
  if (fresh || status === NOT_MODIFIED) {
    refreshFailures.delete(part.id);
    partTags.set(part.id, request.getResponseHeader("ETag"));
    if (fresh) part.replaceWith(fresh);
  } else {
    const reason = response?.querySelector(".reason")?.textContent;
    refreshFailures.set(part.id, reason ?? "The service does not answer.");
  }
  showRefreshFailures();
}

/** A link must not move from under a hand that is choosing it by keyboard, marking text or confirming. */
function isInUse(part) {
  const selection = getSelection();
  const hasMarkedText = !selection.isCollapsed && part.contains(selection.anchorNode);
  return hasMarkedText || part.querySelector(":focus-visible, .deleting[open]") !== null;
}

async function keepCurrent(id) {
  for (;;) {
    const part = document.getElementById(id);
    const pause = refreshFailures.has(id) ? AFTER_FAILURE_MS : Number(part.dataset.everyMs);
    await new Promise((resolve) => setTimeout(resolve, pause));
    const isPaused = document.getElementById("pause")?.checked;
    if (!document.hidden && !isPaused && !isInUse(part)) await refreshPart(part);
  }
}

for (const part of document.querySelectorAll("[data-refresh]")) keepCurrent(part.id);
