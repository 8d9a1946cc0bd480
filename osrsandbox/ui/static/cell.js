// The form for one cell of the matrix: a role's rights on one type, or one of its lists of privileges.

import { get } from "./api.js";
import { openDialog } from "./dialog.js";
import { el, facts, tags } from "./dom.js";
import { choiceField, listField } from "./fields.js";
import { change, policy } from "./store.js";

const LETTER_NAMES = { r: "r (read)", w: "w (write)", x: "x (execute)" };

export async function editCell(role, kind, column) {
  const { revision } = policy;
  const cell = await get("cell", { role, kind, column });
  const editable = !policy.read_only && !cell.fixed;
  const field = cell.rights.length ? rightsField(cell) : applicationField(cell);
  const before = String(field.value());
  const apply = async () => {
    if (String(field.value()) !== before)
      await change("rights", { revision, role, kind, column, rights: field.value() });
  };
  openDialog({
    title: kind === "privileges" ? `${role}: ${column} privileges` : `${role} on ${column} (${kind})`,
    content: [inForce(cell.summary), el("fieldset.field.fields-inside", { disabled: !editable }, field.node)],
    submit: editable && { label: "Apply", run: apply },
    wide: cell.rights.length > 0,
  });
}

/** The same words as the cell's labels, in full. The boxes below are only what the files write for this role. */
function inForce(summary) {
  const sources = ["Its own", "Through *", "Inherited"];
  const parts = summary.map((words, index) => words.length > 0 && [sources[index], el("code", words.join(" "))]);
  return parts.some(Boolean) ? facts(...parts) : el("p.quiet", "The role has no right here.");
}

function rightsField({ rights, letters, own, given, notes }) {
  const remarks = new Map([...notes, ...given.map((name) => [name, "not from this file"])]);
  const field = choiceField("Rights", rights, own, { locked: given, notes: remarks, style: "rights" });
  // A right that comes another way is in force too, so its box is not left empty.
  const held = new Set(notes.map(([name]) => name));
  const groups = [...letters.map(([letter, names]) => [LETTER_NAMES[letter], names]), ["all", rights]].map(
    ([label, names]) => ({
      label,
      boxes: names.map((name) => field.boxes.get(name)),
      toggle: el("input", { type: "checkbox" }),
    }),
  );
  const follow = () => {
    for (const [name, box] of field.boxes) box.indeterminate = !box.checked && held.has(name);
    for (const { boxes, toggle } of groups) {
      toggle.checked = boxes.every((box) => box.checked);
      toggle.indeterminate = !toggle.checked && boxes.every((box) => box.checked || box.indeterminate);
    }
  };
  for (const group of groups) {
    group.toggle.disabled = group.boxes.every((box) => box.disabled);
    group.toggle.addEventListener("change", () => {
      // The letters share SEARCH: taking one away leaves the others whole.
      const staying =
        group.label === "all" ? [] : groups.filter((other) => other.label !== "all" && other.toggle.checked);
      for (const box of group.boxes.filter(({ disabled }) => !disabled)) {
        box.checked = group.toggle.checked || staying.some(({ boxes }) => boxes.includes(box));
      }
      // With no right to read or to write, none to do both may be left behind.
      const both = field.boxes.get("READ_WRITE_OPEN");
      if (both && !both.disabled && !group.toggle.checked && group.label !== LETTER_NAMES.x) both.checked = false;
      follow();
    });
  }
  field.node.addEventListener("change", follow);
  follow();
  const shortcuts = el(
    "div.row.shortcuts",
    groups.map(({ label, toggle }) => el("label.check", toggle, label)),
  );
  return { node: [shortcuts, field.node], value: field.value };
}

function applicationField({ own, given, notes }) {
  const field = listField("Application rights", own, {
    locked: given,
    hint: "names that programs ask about",
    placeholder: "release.sign",
  });
  const inherited = notes.length > 0 && facts(["Inherited", tags(notes.map(([name]) => name))]);
  return { node: [field.node, inherited], value: field.value };
}
