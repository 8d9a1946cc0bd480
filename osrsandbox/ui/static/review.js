// The diff that is shown before saving, and the way out when the file has changed meanwhile.

import { get } from "./api.js";
import { openDialog } from "./dialog.js";
import { el, sentence } from "./dom.js";
import { OUT_OF_DATE, change, policy } from "./store.js";

const STYLES = { "+": "added", "-": "removed", "@": "place" };

export async function review() {
  const { revision, file_changed: fileChanged, diff, notes, warnings, broken, risks } = await get("review");
  let again = false;
  const reapply = async () => {
    await change("reapply", { revision });
    again = true;
  };
  const save = async () => {
    try {
      await change("save", { revision }, "Saved");
    } catch (error) {
      if (error.status !== OUT_OF_DATE) throw error;
      again = true; // with the new diff, or with the news that the file has changed
    }
  };
  const changedNotice =
    "Nothing was saved: the file has changed on disk since you began. " +
    "Your changes can be made again on top of it, and you will see the new diff first.";
  await openDialog({
    title: `Changes to ${policy.name}`,
    wide: true,
    content: [
      fileChanged && el("p.banner.bad", { role: "alert" }, changedNotice),
      el(
        "pre.diff",
        { tabindex: 0, "aria-label": "Diff" },
        diff.map((line) => el(`span.${STYLES[line[0]] ?? ""}`, line.replace(/\r$/, "").replaceAll("\t", "    "))),
      ),
      broken.map((text) => el("p.banner.bad", text)),
      risks.map((text) => el("p.banner.warn", sentence(text))),
      notes.map((note) => el("p.banner", note)),
      warnings.map(({ message, advice }) =>
        el("p.banner.warn", sentence(message), advice && el("span.advice", sentence(advice))),
      ),
    ],
    submit: fileChanged ? { label: "Reapply my changes", run: reapply } : { label: "Save", run: save },
    extra: { label: "Discard all changes", run: () => change("discard", { revision }) },
  });
  if (again && policy.unsaved) await review();
}
