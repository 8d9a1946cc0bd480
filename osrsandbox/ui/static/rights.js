// The Rights view: types by roles, one list of rights at a time.

import { get } from "./api.js";
import { editCell } from "./cell.js";
import { arrowKeys, button, el, fill, heading } from "./dom.js";
import { policy } from "./store.js";

const KINDS = {
  files: "Files",
  devices: "Devices",
  processes: "Processes",
  ipc: "IPC and network",
  scd: "System data",
  env: "Variables",
  privileges: "Privileges",
};
const SOURCES = [
  ["own", "own"],
  ["wildcard", "through *"],
  ["inherited", "inherited"],
];
const MOVES = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };

const query = { kind: "files", roles: "", columns: "", brief: "1" };

export async function rightsView() {
  const holder = el("div.scroll");
  let requests = 0;
  const load = async (changes) => {
    const request = ++requests;
    const asked = { ...Object.assign(query, changes) };
    const matrix = await get("matrix", asked);
    if (request === requests) fill(holder, table(asked.kind, matrix));
  };
  const segment = ([kind, label]) =>
    el(
      "label",
      el("input", {
        type: "radio",
        name: "kind",
        checked: kind === query.kind,
        "data-key": `kind:${kind}`,
        onchange: () => load({ kind }),
      }),
      label,
    );
  const filter = (name, label) =>
    el("input", {
      type: "search",
      value: query[name],
      placeholder: label,
      "aria-label": label,
      "data-key": `filter:${name}`,
      oninput: ({ target }) => load({ [name]: target.value }),
    });
  const everything = el("input", {
    type: "checkbox",
    checked: !query.brief,
    "data-key": "everything",
    onchange: ({ target }) => load({ brief: target.checked ? "" : "1" }),
  });
  await load({});
  return [
    heading("Rights", "What each role may do to objects of each type. Open a cell to see every right in it."),
    el(
      "div.row.toolbar",
      el("div.segments", { role: "radiogroup", "aria-label": "List of rights" }, Object.entries(KINDS).map(segment)),
      el("div.row", el("label.check", everything, "Tools and unused types too"), filter("roles", "Filter roles"), filter("columns", "Filter types")),
    ),
    el("div.card.pane", holder, legend()),
  ];
}

function legend() {
  return el(
    "ul.legend",
    el("li", el("span.right.own", "rw"), "the role's own"),
    el("li", el("span.right.wildcard", "rw"), "its own, through *"),
    el("li", el("span.right.inherited", "rw"), "inherited"),
    el("li", "r read, w write, x execute; SEARCH and CHDIR only pass through; +N further rights"),
  );
}

/** There are more types than roles, so each of the server's columns is drawn as a row. */
function table(kind, { columns, rows, cut }) {
  if (!rows.length || !columns.length) return el("p.empty", "Nothing matches the filters.");
  const grid = columns.map((name, index) => rows.map(({ role, cells }) => cellButton(role, kind, name, cells[index])));
  const described = new Map(policy.types.map(({ name, description }) => [name, description]));
  const title = (name) => (name === "*" ? "* (any)" : name);
  const node = el(
    "table.matrix",
    { role: "grid", "aria-label": `Rights on ${KINDS[kind]}` },
    el(
      "thead",
      el(
        "tr",
        el("th", kind === "privileges" ? "List" : "Type"),
        rows.map(({ role }) => el("th", { scope: "col" }, role)),
      ),
    ),
    el(
      "tbody",
      columns.map((name, index) =>
        el(
          "tr",
          el("th", { scope: "row", title: described.get(name) || name }, title(name)),
          grid[index].map((cell) => el("td", cell)),
        ),
      ),
    ),
  );
  arrowKeys(node, grid.flat(), (cell, key) => {
    const row = cell.closest("tr").sectionRowIndex,
      column = cell.parentNode.cellIndex - 1;
    if (key in MOVES) return grid[row + MOVES[key][0]]?.[column + MOVES[key][1]];
    return grid[row].at(key === "Home" ? 0 : -1);
  });
  return [cut && el("p.banner.warn", "Too large to show whole: use the filters to reach the rest."), node];
}

function cellButton(role, kind, column, cell) {
  const parts = SOURCES.map(([style, label], index) => ({ style, label, words: cell[index] })).filter(
    ({ words }) => words.length,
  );
  const spoken = parts.map(({ label, words }) => `${label}: ${words.join(" ")}`).join("; ") || "no rights";
  const chips = parts.map(({ style, words }) => el(`span.right.${style}`, brief(words)));
  return button(chips.length ? chips : el("span.nothing", "–"), () => editCell(role, kind, column), {
    key: JSON.stringify([role, column]),
    title: spoken,
    "aria-label": `${role} on ${column}: ${spoken}`,
  });
}

function brief([first, ...rest]) {
  return rest.length ? `${first} +${rest.length}` : first;
}
