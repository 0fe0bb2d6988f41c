// Once a preview is confirmed, Back leads to the page before it, and not to its form again.

document.querySelector("form.confirming")?.addEventListener("submit", (event) => {
  history.replaceState(null, "", event.target.elements.back.value || "/decisions");
});

for (const form of document.querySelectorAll("form:has(.tick-all)")) {
  const ticks = [...form.querySelectorAll("tbody input[type=checkbox]")];
  const showCount = () => {
    const count = ticks.filter((tick) => tick.checked).length;
    form.querySelector(".ticked").textContent = `${count} of ${ticks.length} ticked`;
  };
  form.querySelector(".tick-all").addEventListener("click", () => {
    const isAnyLeft = ticks.some((tick) => !tick.checked);
    for (const tick of ticks) tick.checked = isAnyLeft;
    showCount();
  });
  form.addEventListener("change", showCount);
  // Back restores the ticks after this script has run.
  addEventListener("pageshow", () => ticks.some((tick) => tick.checked) && showCount());
}
