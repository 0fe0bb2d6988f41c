// Once a preview is confirmed, Back leads to the page before it, and not to its form again.

document.querySelector("form.confirming")?.addEventListener("submit", (event) => {
  history.replaceState(null, "", event.target.elements.back.value || "/decisions");
});
