// The Roles view: the hierarchy, and the facts of the selected role.

import { commandLink } from "./command.js";
import { ofTool } from "./covers.js";
import { button, el, facts, fill, heading, tags } from "./dom.js";
import { editRole } from "./editors.js";
import { graphLegend, roleGraph } from "./graph.js";
import { policy } from "./store.js";

let selected;
let showTools = false;

export function rolesView() {
  const details = el("aside.card.pane.padded.details", { "aria-label": "Selected role" });
  const select = (name) => {
    selected = name;
    fill(details, describe(policy.roles.find((role) => role.name === name)));
  };
  const holder = el("div.scroll");
  const draw = () => fill(holder, roleGraph(shownRoles(), selected, select, (role) => editable(role) && editRole(role)));
  const onchange = ({ target }) => {
    showTools = target.checked;
    draw();
  };
  const toolsBox = el("input", { type: "checkbox", checked: showTools, onchange, "data-key": "tools" });
  draw();
  return [
    heading(
      "Roles",
      "A role has every right of the roles that point to it, so the stronger ones are on the right.",
      policy.roles.some(isOptional) && el("label.check", toolsBox, "The tools' roles too"),
      !policy.read_only && button("Add role", () => editRole(), { key: "add" }),
    ),
    el("div.split", el("div.card.pane.hierarchy", holder, graphLegend()), details),
  ];
}

/** The tools' roles would fill the window. One that another role rests on is always drawn. */
const isOptional = (role) =>
  ofTool(role.name) && ![...role.children, ...role.static_conflicts, ...role.dynamic_conflicts].length;

function shownRoles() {
  const shown = policy.roles.filter((role) => showTools || !isOptional(role));
  const names = new Set(shown.map(({ name }) => name));
  return shown.map((role) => ({ ...role, children: role.children.filter((name) => names.has(name)) }));
}

const editable = (role) => !policy.read_only && !role.fixed;

function describe(role) {
  const steps = policy.steps.filter(({ roles }) => roles.includes(role.name)).map(({ name }) => name);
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
      steps.length > 0 && ["Steps", tags(steps, "plain")],
      ["Defined in", role.origins.join(", ")],
    ),
  ];
}
