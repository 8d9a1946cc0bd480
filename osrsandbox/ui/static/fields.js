// The fields of a form. Each is {node, value()}; what another file says is shown, but is not part of the value.

import { button, counted, el, fill } from "./dom.js";

const caption = (tag, label, hint) => el(`${tag}.name`, label, hint && el("span.hint", hint));

export function textField(label, initial = "", { hint, code = false, ...attributes } = {}) {
  const input = el(code ? "input.code" : "input", {
    value: initial,
    autocomplete: "off",
    spellcheck: "false",
    ...attributes,
  });
  const shown = input.value; // a text box drops line breaks: an untouched one must not count as a change
  return {
    input,
    node: el("label.field", caption("span", label, hint), input),
    value: () => (input.value === shown ? initial : input.value.trim()),
  };
}

/** The value is null for the option `none`. */
export function selectField(label, options, initial, { none, hint } = {}) {
  const select = el(
    "select",
    none && el("option", { value: "" }, none),
    options.map((value) => el("option", { value, selected: value === initial }, value)),
  );
  return { node: el("label.field", caption("span", label, hint), select), value: () => select.value || null };
}

/** `locked` are ticked for good, and `notes` is a Map of remarks. */
export function choiceField(label, options, chosen, { locked = [], notes = new Map(), hint, style = "" } = {}) {
  const boxes = new Map(
    options.map((value) => {
      const disabled = locked.includes(value);
      return [value, el("input", { type: "checkbox", value, disabled, checked: disabled || chosen.includes(value) })];
    }),
  );
  const item = ([value, box]) =>
    el(
      "label.check",
      { title: box.disabled && "Not set here, so it cannot be removed here" },
      box,
      el("span", value),
      notes.has(value) && el("span.hint", notes.get(value)),
    );
  const ticked = (value) => !boxes.has(value) || boxes.get(value).checked;
  return {
    boxes,
    node: el("fieldset.field", caption("legend", label, hint), el(`div.choices.${style}`, [...boxes].map(item))),
    // In the file's order, so that the diff shows nothing but the change.
    value: () => [...new Set([...chosen, ...options.filter((value) => !locked.includes(value))])].filter(ticked),
  };
}

/** A list of free text. Whatever is still in the box counts as added. */
export function listField(label, initial, { locked = [], hint, placeholder } = {}) {
  const values = [...initial];
  const entries = el("ul.entries");
  const input = el("input.code", {
    placeholder,
    "aria-label": `Add to ${label}`,
    autocomplete: "off",
    spellcheck: "false",
  });
  const pending = () => (input.value.trim() ? [input.value.trim()] : []);
  const draw = () =>
    fill(
      entries,
      values.map((value, index) =>
        el(
          "li",
          el("code", value),
          button("Remove", () => change(index, 1), { style: "small.danger", "aria-label": `Remove ${value}` }),
        ),
      ),
    );
  const change = (...splice) => {
    values.splice(...splice);
    draw();
    input.focus();
  };
  const add = () => {
    change(values.length, 0, ...pending());
    input.value = "";
  };
  input.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || !pending().length) return;
    event.preventDefault();
    add();
  });
  const elsewhere =
    locked.length > 0 &&
    el(
      "details",
      el("summary", `${counted(locked.length, "more", "more")} from the policies that this one extends`),
      locked.map((value) => el("code", value)),
    );
  return {
    node: el(
      "fieldset.field",
      caption("legend", label, hint),
      draw(),
      el("div.row", input, button("Add", add)),
      elsewhere,
    ),
    value: () => [...new Set([...values, ...pending()])],
  };
}
