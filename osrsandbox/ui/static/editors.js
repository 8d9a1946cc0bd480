// The forms for a role, a type, a user, an executable and a command. They send only what was changed.

import { openDialog } from "./dialog.js";
import { el } from "./dom.js";
import { choiceField, listField, selectField, textField } from "./fields.js";
import { assignableRoles, assignableTypes, change, policy } from "./store.js";

const NEW = { own: {}, given: {}, roles: [], static_conflicts: [], dynamic_conflicts: [] };
const same = (a, b) => JSON.stringify(a) === JSON.stringify(b);
const without = (list, others = []) => list.filter((each) => !others.includes(each));

export function editRole(role = NEW) {
  const others = without(assignableRoles(), [role.name]);
  const conflicts = (attribute, label, hint) => {
    const locked = role.given[attribute];
    return { ...choiceField(label, others, without(role[attribute], locked), { locked, hint }), mutual: true };
  };
  editEntry("roles", "role", role, textField("Name", "", { required: true }), {
    description: ownText(role, "description", "Description"),
    inherits: choiceField("Inherits", others, role.own.inherits ?? [], {
      locked: role.given.inherits,
      hint: "gets all their rights",
    }),
    static_conflicts: conflicts("static_conflicts", "Static conflicts", "never held together"),
    dynamic_conflicts: conflicts("dynamic_conflicts", "Dynamic conflicts", "never active together"),
  });
}

export function editType(type = NEW) {
  const rules = (attribute, label, hint, placeholder) =>
    listField(label, type.own[attribute] ?? [], { locked: type.given[attribute], hint, placeholder });
  editEntry("types", "type", type, textField("Name", "", { required: true }), {
    description: ownText(type, "description", "Description"),
    paths: rules("paths", "Paths", "each with everything beneath it", "~/keys or ${CWD}/**/*.pem"),
    exact_paths: rules("exact_paths", "Exact paths", "without what lies beneath", "/srv/shared"),
    net: rules("net", "Addresses", "", "example.org:443 or 10.0.0.0/8:*"),
    env: rules("env", "Variables", "by name", "FORGE_TOKEN or FORGE_*"),
    env_values: rules("env_values", "Values", "variables by what they hold", "*://*:*@*"),
    holds: ownChoice(type, "holds", "Holds", policy.choices.holds),
    create: ownChoice(type, "create", "Create", policy.choices.create, "what needs no right on its parent"),
    runs_later: ownSwitch(type, "runs_later", "Runs later", "outside the sandbox"),
  });
}

export function editUser(user = NEW) {
  editEntry(
    "users",
    "user",
    user,
    textField("Name", "", { required: true, hint: "a name, a uid, or * for everyone else" }),
    {
      roles: heldRoles(user, "Roles held"),
      active: activeRoles(user),
      process_type: ownType(user, "process_type", "Type of its processes"),
      create_file_type: ownType(user, "create_file_type", "Type of its new files"),
      create_ipc_type: ownType(user, "create_ipc_type", "Type of its new IPC objects"),
    },
  );
}

export function editExecutable(executable = NEW) {
  const path = textField("Path", "", { required: true, code: true, placeholder: "/usr/bin/ssh" });
  editEntry("executables", "executable", executable, path, {
    roles: heldRoles(executable, "Roles gained at exec"),
    process_type: ownType(executable, "process_type", "Type of its processes"),
    sha256: ownText(executable, "sha256", "SHA-256", {
      code: true,
      hint: "optional: only this content gets the roles",
    }),
  });
}

export function editCommand(command = NEW) {
  const name = textField("Name", "", { required: true, code: true, placeholder: "npm" });
  editEntry("commands", "command", command, name, {
    roles: heldRoles(command, "Roles held"),
    helpers: listField("Helpers", command.own.helpers ?? [], {
      locked: command.given.helpers,
      hint: "file names of its own further programs",
    }),
  });
}

function ownText(entry, attribute, label, options) {
  const field = textField(label, entry.own[attribute], { placeholder: entry.given[attribute], ...options });
  return { ...field, value: () => field.value() || null };
}

function ownChoice(entry, attribute, label, options, hint) {
  const none = attribute in entry.given ? `As extended: ${entry.given[attribute]}` : "Not set";
  return selectField(label, options, entry.own[attribute]?.toString(), { none, hint });
}

function ownSwitch(entry, attribute, label, hint) {
  const field = ownChoice(entry, attribute, label, ["true", "false"], hint);
  return { ...field, value: () => JSON.parse(field.value()) };
}

const ownType = (entry, attribute, label) => ownChoice(entry, attribute, label, assignableTypes());

function heldRoles(entry, label) {
  const chosen = entry.own.roles ?? without(entry.roles, entry.given.roles);
  return { ...choiceField(label, assignableRoles(), chosen, { locked: entry.given.roles }), always: true };
}

function activeRoles({ own, given }) {
  const all = el("input", { type: "checkbox", checked: !own.active && !given.active, disabled: Boolean(given.active) });
  const some = choiceField("Active at the start", assignableRoles(), own.active ?? [], { locked: given.active });
  const show = () => (some.node.hidden = all.checked);
  all.addEventListener("change", show);
  show();
  return {
    node: [el("label.check", all, "All of them are active at the start"), some.node],
    value: () => (all.checked ? null : some.value()),
  };
}

function editEntry(section, noun, entry, nameField, fields) {
  const isNew = entry === NEW;
  const { revision } = policy;
  const before = new Map(Object.values(fields).map((field) => [field, field.value()]));
  const operationsFor = (name) =>
    Object.entries(fields).flatMap(([attribute, field]) => {
      const old = before.get(field),
        value = field.value();
      if (same(old, value) && !(isNew && field.always)) return [];
      if (!field.mutual) return [{ op: "set", section, name, attribute, value }];
      // Either role may declare a conflict, so say only what came and went.
      return [
        ["exclude", without(old, value)],
        ["include", without(value, old)],
      ]
        .filter(([, words]) => words.length)
        .map(([op, words]) => ({ op, section, name, attribute, value: words }));
    });
  const apply = async () => {
    const name = isNew ? nameField.value() : entry.name;
    await change("edit", {
      revision,
      operations: [...(isNew ? [{ op: "add", section, name }] : []), ...operationsFor(name)],
    });
    return `${noun}:${name}`;
  };
  const remove = () => change("edit", { revision, operations: [{ op: "delete", section, name: entry.name }] });
  openDialog({
    title: isNew ? `New ${noun}` : `Edit ${noun} ${entry.name}`,
    content: [isNew && nameField.node, Object.values(fields).map(({ node }) => node)],
    submit: { label: isNew ? `Add ${noun}` : "Apply", run: apply },
    extra: entry.written && { label: entry.removable ? `Delete ${noun}` : "Remove this file's additions", run: remove },
  });
}
