// The role hierarchy: real buttons for the roles, over a drawing of the lines between them.

import { arrowKeys, button, el, svg } from "./dom.js";
import { layOut } from "./layout.js";

const HEIGHT = 32,
  GUTTER = 84,
  GAP = 14,
  MARGIN = 24;

export function roleGraph(roles, selected, onSelect, onOpen) {
  const places = layOut(roles);
  const longest = Math.max(...roles.map(({ name }) => name.length));
  const nodeWidth = Math.min(300, Math.max(150, Math.round(longest * 8.5) + 28));
  for (const place of places.values()) {
    place.x = MARGIN + place.column * (nodeWidth + GUTTER);
    place.right = place.x + nodeWidth;
    place.y = MARGIN + place.row * (HEIGHT + GAP) + HEIGHT / 2;
  }
  const width = Math.max(...[...places.values()].map(({ x }) => x)) + nodeWidth + GUTTER;
  const height = Math.max(...[...places.values()].map(({ y }) => y)) + HEIGHT / 2 + MARGIN;
  const lines = roles.flatMap((role) => linesOf(role, places));
  const nodes = new Map();
  const select = (name) => {
    for (const [node, role] of nodes) node.setAttribute("aria-current", role.name === name);
    for (const { ends, node } of lines) node.classList.toggle("near", ends.includes(name));
    onSelect(name);
  };
  for (const role of roles) {
    const node = roleNode(
      role,
      () => select(role.name),
      () => onOpen(role),
    );
    const { x, y } = places.get(role.name);
    Object.assign(node.style, {
      left: `${x}px`,
      top: `${y - HEIGHT / 2}px`,
      width: `${nodeWidth}px`,
      height: `${HEIGHT}px`,
    });
    nodes.set(node, role);
  }
  const drawing = svg(
    "svg",
    { width, height, "aria-hidden": "true" },
    lines.map(({ node }) => node),
  );
  const graph = el("div.graph", { role: "group", "aria-label": "Role hierarchy" }, drawing, [...nodes.keys()]);
  const items = [...nodes.keys()];
  const placeOf = (node) => places.get(nodes.get(node).name);
  const first = items.find((node) => nodes.get(node).name === selected) ?? items[0];
  arrowKeys(graph, items, (node, key) => neighbour(items, placeOf, placeOf(node), key), first);
  select(nodes.get(first).name);
  return graph;
}

export function graphLegend() {
  const sample = (drawn, text) => el("li", svg("svg", { width: 40, height: 18, "aria-hidden": "true" }, drawn), text);
  return el(
    "ul.legend",
    sample(inheritance("M0 9H38", { x: 40, y: 9 }), "gives its rights to"),
    sample(conflict("static", "M0 9H40", 20, 9), "static: never held together"),
    sample(conflict("dynamic", "M0 9H40", 20, 9), "dynamic: never active together"),
    el("li", el("span.swatch"), "fixed"),
  );
}

function roleNode(role, select, open) {
  const spoken = [
    ["inherits", role.inherits],
    ["static conflict with", role.static_conflicts],
    ["dynamic conflict with", role.dynamic_conflicts],
  ];
  return button(el("span", role.name), select, {
    style: role.fixed ? "node.fixed" : "node",
    key: `role:${role.name}`,
    title: role.name,
    "aria-description": spoken
      .filter(([, names]) => names.length)
      .map((pair) => pair.join(" "))
      .join("; "),
    onfocus: select,
    ondblclick: open,
    onkeydown: (event) => {
      if (event.key !== "Enter") return;
      event.preventDefault();
      open();
    },
  });
}

function linesOf(role, places) {
  const here = places.get(role.name);
  const lines = role.inherits.map((parent) => ({
    ends: [parent, role.name],
    node: inheritance(across(places.get(parent), here, 0).path, here),
  }));
  for (const kind of ["static", "dynamic"]) {
    for (const rival of role[`${kind}_conflicts`].filter((name) => name > role.name)) {
      const [from, to] = [here, places.get(rival)].sort((a, b) => a.column - b.column || a.row - b.row);
      // Off centre, to keep clear of the lines of inheritance and of the other kind of conflict.
      const { path, x, y } = (from.column === to.column ? beside : across)(from, to, kind === "static" ? 8 : 14);
      lines.push({ ends: [role.name, rival], node: conflict(kind, path, x, y) });
    }
  }
  return lines;
}

/** From one column to a later one. Past the columns between, it runs in the gap between two rows. */
function across(from, to, offset) {
  const start = from.right,
    startY = from.y + offset,
    endY = to.y + offset,
    half = GUTTER / 2;
  const bend = (x, y, toY) => `C${x + half} ${y} ${x + half} ${toY} ${x + GUTTER} ${toY}`;
  if (to.column === from.column + 1) {
    return { path: `M${start} ${startY}${bend(start, startY, endY)}`, x: start + half, y: (startY + endY) / 2 };
  }
  const lane = to.y + ((to.row < from.row ? 1 : -1) * (HEIGHT + GAP)) / 2 + offset / 3;
  const path = `M${start} ${startY}${bend(start, startY, lane)}H${to.x - GUTTER}${bend(to.x - GUTTER, lane, endY)}`;
  return { path, x: (start + to.x) / 2, y: lane };
}

/** An arc on the right of one column, wider for roles that are further apart. */
function beside(top, bottom, offset) {
  const x = top.right,
    from = top.y + offset,
    to = bottom.y - offset;
  const reach = Math.min(GUTTER, 28 * (bottom.row - top.row) + (offset - 8) * 2);
  return {
    path: `M${x} ${from}C${x + reach} ${from} ${x + reach} ${to} ${x} ${to}`,
    x: x + reach * 0.75,
    y: (from + to) / 2,
  };
}

function inheritance(path, { x, y }) {
  return svg("g.line.inherits", svg("path", { d: path }), svg("path.head", { d: `M${x - 1} ${y}l-7 -4v8z` }));
}

function conflict(kind, path, x, y) {
  return svg(
    `g.line.${kind}`,
    svg("path.stroke", { d: path }),
    svg("circle", { cx: x, cy: y, r: 7 }),
    svg("path.cross", { d: `M${x - 2.5} ${y - 2.5}l5 5m0 -5l-5 5` }),
  );
}

function neighbour(items, placeOf, from, key) {
  const cost = ({ column, row }) => {
    const right = column - from.column,
      down = row - from.row;
    if (key === "Home") return column * 1e6 + row;
    if (key === "End") return -column * 1e6 - row;
    if (key === "ArrowDown" || key === "ArrowUp") {
      return down * (key === "ArrowDown" ? 1 : -1) > 0 ? Math.abs(right) * 1e6 + Math.abs(down) : Infinity;
    }
    return right * (key === "ArrowRight" ? 1 : -1) > 0 ? Math.abs(right) * 1e6 + Math.abs(down) : Infinity;
  };
  const best = items.reduce((a, b) => (cost(placeOf(b)) < cost(placeOf(a)) ? b : a));
  return cost(placeOf(best)) < Infinity ? best : undefined;
}
