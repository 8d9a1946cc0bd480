// The Types, Users, Executables and Commands views: a table each.

import { button, el, heading, tags } from "./dom.js";
import { editCommand, editExecutable, editType, editUser } from "./editors.js";
import { policy } from "./store.js";

const RULES_SHOWN = 3;
const note = (text) => el("div.hint", text);
const typeTag = (name) => tags(name ? [name] : [], "type", "–");

export function typesView() {
  return listView("Types", "type", editType, {
    lead: "Rights are held on types. An object takes the type of the nearest rule that covers it.",
    columns: {
      Type: (type) => [type.name, [type.description, ...type.keys].map((text) => text && note(text))],
      Paths: (type) =>
        rules([...written(type, "paths"), ...written(type, "exact_paths").map((path) => `${path} (exact)`)]),
      Addresses: (type) => rules(written(type, "net")),
      Variables: (type) => rules([...written(type, "env"), ...written(type, "env_values").map((each) => `*=${each}`)]),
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
  return listView("Commands", "command", editCommand, {
    lead: "The program that you start with osr-run holds these roles. What it runs gets none of them.",
    empty: "No command has roles.",
    columns: {
      Name: (command) => el("code", command.name),
      Roles: (command) => tags(command.roles),
      Helpers: (command) => rules(written(command, "helpers")),
    },
  });
}

const written = (type, attribute) => [...(type.own[attribute] ?? []), ...(type.given[attribute] ?? [])];

function rules(patterns) {
  const lines = (some) => some.map((pattern) => el("div", el("code", pattern)));
  if (!patterns.length) return el("span.quiet", "–");
  if (patterns.length <= RULES_SHOWN + 1) return lines(patterns);
  const rest = patterns.slice(RULES_SHOWN);
  return [lines(patterns.slice(0, RULES_SHOWN)), el("details", el("summary", `${rest.length} more`), lines(rest))];
}

function listView(title, noun, edit, { lead, empty, columns }) {
  const entries = policy[title.toLowerCase()];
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
      el("td.quiet.origin", entry.origin),
      el("td", !policy.read_only && editButton(entry)),
    );
  const head = el(
    "tr",
    [...Object.keys(columns), "Defined in", ""].map((name) => el("th", { scope: "col" }, name)),
  );
  return [
    heading(title, lead, !policy.read_only && button(`Add ${noun}`, () => edit(), { key: "add" })),
    entries.length
      ? el("div.card.scroll", el("table.list", el("thead", head), el("tbody", entries.map(row))))
      : el("p.card.empty", empty),
  ];
}
