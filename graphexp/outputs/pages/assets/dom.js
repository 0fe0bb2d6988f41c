// Elements are built, never parsed from strings, so users' text cannot become markup.
//
// An attribute that is `false` is left out, and so is a child that is falsy. So a part that is only
// sometimes there can be written as `condition && html(...)`. Children may come in nested arrays.

function fillElement(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}

function html(tag, attributes = {}, ...children) {
  return fillElement(document.createElement(tag), attributes, children);
}

/**
 * Makes an input whose state the script alone sets. After Back, a browser would otherwise put in
 * the state of the last visit, and send no event.
 */
function control(attributes) {
  return html("input", { ...attributes, autocomplete: "off" });
}

function svg(tag, attributes = {}, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  return fillElement(element, attributes, children);
}
