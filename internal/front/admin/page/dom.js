// Builds and updates elements. A string only ever becomes a text node or an attribute.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter((child) => child !== false && child != null));
  return element;
}

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// patch makes old look like fresh, touching only what differs, so that a selection,
// the focus and a tooltip outlast an update.
export function patch(old, fresh) {
  if (old.nodeName !== fresh.nodeName || old.nodeType === Node.TEXT_NODE) {
    if (!old.isEqualNode(fresh)) old.replaceWith(fresh);
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  const have = [...old.childNodes], want = [...fresh.childNodes];
  want.forEach((child, i) => (have[i] ? patch(have[i], child) : old.append(child)));
  have.slice(want.length).forEach((child) => child.remove());
}
