// The Roles view: the hierarchy, and the facts of the selected role.

import { commandLink } from "./command.js";
import { button, el, facts, fill, heading, tags } from "./dom.js";
import { editRole } from "./editors.js";
import { graphLegend, roleGraph } from "./graph.js";
import { policy } from "./store.js";

let selected;

export function rolesView() {
  const details = el("aside.card.pane.padded.details", { "aria-label": "Selected role" });
  const select = (name) => {
    selected = name;
    fill(details, describe(policy.roles.find((role) => role.name === name)));
  };
  const graph = roleGraph(policy.roles, selected, select, (role) => editable(role) && editRole(role));
  return [
    heading(
      "Roles",
      "A role has every right of the roles that point to it, so the stronger ones are on the right.",
      !policy.read_only && button("Add role", () => editRole(), { key: "add" }),
    ),
    el("div.split", el("div.card.pane.hierarchy", el("div.scroll", graph), graphLegend()), details),
  ];
}

const editable = (role) => !policy.read_only && !role.fixed;

function describe(role) {
  return [
    el(
      "div.row",
      el("h3", role.name),
      editable(role) && button("Edit", () => editRole(role), { style: "small", key: "edit" }),
      role.fixed && el("span.tag.plain", "fixed"),
    ),
    role.description && el("p", role.description),
    facts(
      ["Inherits", tags(role.inherits)],
      ["Inherited by", tags(role.children)],
      ["Static conflicts", tags(role.static_conflicts, "bad")],
      ["Dynamic conflicts", tags(role.dynamic_conflicts, "warn")],
      [
        "Users",
        tags(
          role.users.map((name) => (name === "*" ? "* (everyone else)" : name)),
          "plain",
        ),
      ],
      ["Executables", tags(role.executables, "plain")],
      ["Commands", role.commands.length ? el("span.links", role.commands.map(commandLink)) : tags([])],
      ["Defined in", role.origins.join(", ")],
    ),
  ];
}
