// Building elements. Strings only ever become text nodes, so no name can turn into markup.

const SVG = "http://www.w3.org/2000/svg";
const INVISIBLE = /[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu;
const SHORT_ESCAPES = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };

/** Controls, bidi marks and bytes that were not UTF-8 as escapes, the way the commands print them. */
export function printable(text) {
  return String(text).replace(INVISIBLE, (char) => {
    const code = char.codePointAt(0);
    if (code < 0x80) return SHORT_ESCAPES[char] ?? `\\x${code.toString(16).padStart(2, "0")}`;
    if (code >= 0xdc80 && code <= 0xdcff) return `\\x${(code - 0xdc00).toString(16)}`;
    return `\\u${code.toString(16).padStart(4, "0")}`;
  });
}

/** el("td.quiet", {title: "..."}, "text", node, [more]). Empty children and false attributes are left out. */
export function el(selector, ...parts) {
  const [tag, ...classes] = selector.split(".");
  return build(document.createElement(tag), classes, parts);
}

export function svg(selector, ...parts) {
  const [tag, ...classes] = selector.split(".");
  return build(document.createElementNS(SVG, tag), classes, parts);
}

function build(node, classes, parts) {
  const attributes = parts[0]?.constructor === Object ? parts.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (value === false || value == null) continue;
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else node.setAttribute(name, value === true ? "" : value);
  }
  node.classList.add(...classes.filter(Boolean));
  return fill(node, parts);
}

export function fill(node, ...children) {
  node.replaceChildren();
  for (const child of children.flat(Infinity)) {
    if (child) node.append(child instanceof Node ? child : printable(child));
  }
  return node;
}

/** `key` lets the focus find the same control again after the page is drawn anew. */
export function button(label, onclick, { style = "", key, ...attributes } = {}) {
  return el(`button.${style}`, { type: "button", onclick, "data-key": key, ...attributes }, label);
}

export function focusKey(key) {
  if (key === undefined) return false;
  const node = [...document.querySelectorAll("[data-key]")].find((each) => each.dataset.key === key);
  node?.focus();
  return node !== undefined && document.activeElement === node;
}

export function tags(names, style = "", none = "none") {
  if (!names.length) return el("span.quiet", none);
  return el(
    "span.tags",
    names.map((name) => el(`span.tag.${style}`, name)),
  );
}

export function facts(...pairs) {
  return el(
    "dl.facts",
    pairs.filter(Boolean).map(([term, value]) => [el("dt", term), el("dd", value)]),
  );
}

export function heading(title, lead, ...actions) {
  return el("div.heading", el("div", el("h2", title), el("p.quiet", lead)), actions);
}

/** The server words its messages as the commands do, to follow "osr: ". One may begin with a file's name. */
export function sentence(message) {
  return message.replace(/^[a-z](?=[a-z]* )(?!sr )/, (first) => first.toUpperCase());
}

export function counted(number, noun, plural = `${noun}s`) {
  return `${number.toLocaleString("en")} ${number === 1 ? noun : plural}`;
}

/** Make `items` one Tab stop. `next(item, key)` gives the item that a key leads to, if any. */
export function arrowKeys(container, items, next, first = items[0]) {
  let current = first;
  const known = new Set(items);
  for (const item of items) item.tabIndex = item === first ? 0 : -1;
  container.addEventListener("focusin", ({ target }) => {
    if (!known.has(target)) return;
    current.tabIndex = -1;
    current = target;
    current.tabIndex = 0;
  });
  container.addEventListener("keydown", (event) => {
    if (!known.has(event.target) || event.altKey || !/^(Arrow|Home$|End$)/.test(event.key)) return;
    event.preventDefault();
    next(event.target, event.key)?.focus();
  });
}
