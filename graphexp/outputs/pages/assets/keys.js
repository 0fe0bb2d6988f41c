// A key presses the button or the link that names it in `aria-keyshortcuts`, or goes to such a field.

const TYPED_IN = "input:not([type=checkbox], [type=radio]), select, textarea";

// Someone who has not typed yet may not have noticed that a field took the focus by itself.
let hasTyped = false;

document.addEventListener("keydown", (event) => {
  // A key that is held down would label one review after another.
  if (event.repeat || event.ctrlKey || event.metaKey || event.altKey) return;
  const control = [...document.querySelectorAll("[aria-keyshortcuts]")].find(
    (each) => each.getAttribute("aria-keyshortcuts") === event.key?.toLowerCase(),
  );
  if (!control) return;
  const isUnnoticed = event.target === control && control.autofocus && !hasTyped;
  if (event.target.matches(TYPED_IN) && !isUnnoticed) return;
  hasTyped = true;
  event.preventDefault();
  if (control.matches("input")) control.select();
  else control.click();
});

document.addEventListener("input", () => (hasTyped = true));
