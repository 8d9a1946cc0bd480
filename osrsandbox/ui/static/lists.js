// The Types, Users, Executables and Commands views: a table each.

import { commandLink, describeStep } from "./command.js";
import { coverage, ofTool, patterns } from "./covers.js";
import { button, el, heading, tags } from "./dom.js";
import { editCommand, editExecutable, editType, editUser } from "./editors.js";
import { policy } from "./store.js";

const note = (text) => el("div.hint", text);
const typeTag = (name) => tags(name ? [name] : [], "type", "–");

export function typesView() {
  return listView("Types", "type", editType, {
    lead: "Rights are held on types. An object takes the type of the nearest rule that covers it.",
    // The tools' types come last, and of those first the ones that cover something.
    order: ({ name, covers }) => (ofTool(name) ? 1 + !covers.length : 0),
    columns: {
      Type: (type) => [type.name, type.description && note(type.description)],
      Covers: (type) => [coverage(type.covers), type.keys.map(note)],
    },
  });
}

export function usersView() {
  return listView("Users", "user", editUser, {
    lead: "A run starts with its user's active roles, and can activate the others that the user holds.",
    empty: "No user has an entry, so everyone has the role general.",
    columns: {
      User: (user) => [user.name, user.name === "*" && note("everyone without an entry")],
      "Roles held": (user) => tags(user.roles),
      "Active at the start": (user) => tags(user.active),
      "Process type": (user) => typeTag(user.process_type),
      "File type": (user) => typeTag(user.create_file_type),
      "IPC type": (user) => typeTag(user.create_ipc_type),
    },
  });
}

export function executablesView() {
  return listView("Executables", "executable", editExecutable, {
    lead: "A process gains these roles when it executes the file, and loses them at its next exec.",
    empty: "No executable has roles.",
    columns: {
      Path: (executable) => el("code", executable.name),
      Roles: (executable) => tags(executable.roles),
      "Process type": (executable) => typeTag(executable.process_type),
      "SHA-256": ({ sha256 }) =>
        sha256 ? el("code", { title: sha256 }, `${sha256.slice(0, 12)}…`) : el("span.quiet", "–"),
    },
  });
}

export function commandsView() {
  const label = "Any other command";
  const input = el("input.code", { placeholder: label, "aria-label": label, required: true });
  const onsubmit = (event) => {
    event.preventDefault();
    location.hash = `#commands/${encodeURIComponent(input.value.trim())}`;
  };
  const used = policy.commands.filter(({ unused }) => !unused).map(({ name }) => name);
  const others = policy.steps.length ? "each program that it starts is a step" : "what it runs does not";
  const stepRow = (step) =>
    el(
      "tr",
      el("th", { scope: "row" }, `Step ${step.name}`),
      el("td", tags(step.roles)),
      el("td", describeStep(step)),
      origins(step),
      el("td"),
    );
  return listView("Commands", "command", editCommand, {
    lead: `The program that you start holds these roles, and ${others}. Open one to see what it may do.`,
    empty: "No command has roles.",
    extra: el("form.row", { onsubmit }, input, el("button", { type: "submit" }, "Show")),
    index: policy.commands.length > 8 && el("p.links.index", used.toSorted().map(commandLink)),
    order: ({ unused }) => Number(unused),
    steps: policy.steps.map(stepRow),
    columns: {
      Name: (command) => commandLink(command.name),
      Roles: ({ roles, unused }) => [tags(roles), unused && note("Not given here: no step names this command")],
      Details: (command) => {
        const helpers = [...new Set(written(command, "helpers"))];
        return helpers.length > 0 && [el("span.hint", "Helpers, which keep the roles: "), patterns(helpers)];
      },
    },
  });
}

const written = (entry, attribute) => [...(entry.own[attribute] ?? []), ...(entry.given[attribute] ?? [])];
const origins = (entry) =>
  el(
    "td.quiet.origin",
    entry.origins.map((place) => el("div", place)),
  );

function listView(title, noun, edit, { lead, empty, columns, order = () => 0, extra, index, steps = [] }) {
  const entries = policy[title.toLowerCase()].toSorted((a, b) => order(a) - order(b));
  const [first, ...others] = Object.values(columns);
  const editButton = (entry) =>
    button("Edit", () => edit(entry), {
      style: "small",
      key: `${noun}:${entry.name}`,
      "aria-label": `Edit ${entry.name}`,
    });
  const row = (entry) =>
    el(
      "tr",
      el("th", { scope: "row" }, first(entry)),
      others.map((cell) => el("td", cell(entry))),
      origins(entry),
      el("td", !policy.read_only && editButton(entry)),
    );
  const head = el(
    "tr",
    [...Object.keys(columns), "Defined in", ""].map((name) => el("th", { scope: "col" }, name)),
  );
  const body = el("tbody", steps, entries.map(row));
  const filter = ({ target }) => {
    const wanted = target.value.trim().toLowerCase();
    for (const each of body.rows) each.hidden = !each.textContent.toLowerCase().includes(wanted);
  };
  const search =
    !extra && entries.length > 12 && el("input", { type: "search", placeholder: "Filter", "aria-label": "Filter", oninput: filter });
  return [
    heading(title, lead, search, extra, !policy.read_only && button(`Add ${noun}`, () => edit(), { key: "add" })),
    index,
    body.rows.length
      ? el("div.card.scroll", el(`table.list.${title.toLowerCase()}`, el("thead", head), body))
      : el("p.card.empty", empty),
  ];
}
