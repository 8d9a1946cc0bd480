// A modal form. The browser keeps the focus inside it and closes it on Escape.

import { button, el, fill, focusKey, sentence } from "./dom.js";

/**
 * `submit` and `extra` are {label, run}. When `run` throws, the form stays open, as it was, with the reason.
 * It may return the key of the control that gets the focus. The promise is kept when the form has closed.
 */
export function openDialog({ title, content, submit, extra, wide = false }) {
  if (document.querySelector("dialog[open]")) return Promise.resolve(); // a double click
  const opener = document.activeElement?.dataset.key;
  const problem = el("p.banner.bad", { role: "alert", hidden: true });
  let busy = false;
  const attempt =
    ({ run }) =>
    async (event) => {
      event.preventDefault();
      if (busy) return;
      busy = problem.hidden = true;
      try {
        dialog.close(await run());
      } catch (error) {
        fill(problem, sentence(error.message)).hidden = false;
      }
      busy = false;
    };
  const footer = el(
    "footer",
    extra && button(extra.label, attempt(extra), { style: "danger" }),
    button(submit ? "Cancel" : "Close", () => dialog.close()),
    submit && el("button.primary", { type: "submit" }, submit.label),
  );
  const form = el(
    "form",
    { onsubmit: submit && attempt(submit) },
    el("h2", { id: "dialog-title" }, title),
    el("div.fields", content),
    problem,
    footer,
  );
  const dialog = el(wide ? "dialog.wide" : "dialog", { "aria-labelledby": "dialog-title" }, form);
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      // The view may have been drawn anew, so the browser cannot give the focus back by itself.
      dialog.remove();
      if (!focusKey(dialog.returnValue) && !focusKey(opener)) document.querySelector("main").focus();
      resolve();
    });
  });
}
