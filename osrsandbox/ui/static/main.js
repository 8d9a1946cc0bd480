// The frame of the page: which view is shown, the unsaved changes, and notices.

import { commandView } from "./command.js";
import { button, counted, el, fill, focusKey, printable, sentence } from "./dom.js";
import { commandsView, executablesView, typesView, usersView } from "./lists.js";
import { replayView } from "./replay.js";
import { review } from "./review.js";
import { rightsView } from "./rights.js";
import { rolesView } from "./roles.js";
import { change, onChange, policy, refresh } from "./store.js";
import { whatIfView } from "./whatif.js";

const VIEWS = new Map([
  ["#roles", ["Roles", rolesView]],
  ["#rights", ["Rights", rightsView]],
  ["#types", ["Types", typesView]],
  ["#users", ["Users", usersView]],
  ["#executables", ["Executables", executablesView]],
  ["#commands", ["Commands", commandsView]],
  ["#what-if", ["What if", whatIfView]],
  ["#replay", ["Replay", replayView]],
]);
const byId = (id) => document.getElementById(id);
let drawings = 0;

const firstView = () => (policy.has_log ? "#replay" : policy.commands.length ? "#commands" : "#roles");

async function draw(message = "") {
  if (!policy) return;
  const [place, command] = location.hash.split("/");
  const hash = VIEWS.has(place) ? place : firstView();
  const [title, view] = VIEWS.get(hash);
  const drawing = ++drawings;
  const content = await (hash === "#commands" && command ? commandView(decodeURIComponent(command)) : view());
  if (drawing !== drawings) return; // a later one has begun
  document.title = printable(`${title} · ${policy.name} · osr ui`);
  for (const link of byId("views").children) {
    if (link.hash === hash) link.setAttribute("aria-current", "page");
    else link.removeAttribute("aria-current");
  }
  drawFrame(message);
  replaceView(content, hash + (command ?? ""));
}

/** Keeps the focus and the scroll position when the same view is drawn again. */
function replaceView(content, hash) {
  const main = byId("view");
  const same = main.dataset.view === hash;
  const focused = main.contains(document.activeElement) && document.activeElement;
  const { scrollTop = 0, scrollLeft = 0 } = (same && main.querySelector(".scroll")) || {};
  fill(main, content).dataset.view = hash;
  main.querySelector(".scroll")?.scrollTo(scrollLeft, scrollTop);
  if (focused && !focusKey(focused.dataset.key)) main.focus();
}

function drawFrame(message) {
  fill(byId("policy-name"), policy.name);
  fill(byId("policy-path"), policy.path, policy.project && `, with ${policy.project.path}`);
  const idle = policy.read_only ? "Read-only" : message || "No changes";
  fill(byId("pending"), policy.unsaved ? counted(policy.unsaved, "unsaved change") : idle);
  byId("pending").classList.toggle("unsaved", policy.unsaved > 0);
  for (const id of ["undo", "review"]) {
    byId(id).hidden = Boolean(policy.read_only);
    byId(id).disabled = !policy.unsaved;
  }
  fill(
    byId("notices"),
    policy.read_only && el("p.read-only.quiet", sentence(policy.read_only)),
    policy.problem && el("p.banner.bad", `This is the last version that could be read. Now: ${policy.problem}`),
    policy.project?.problem && el("p.banner.warn", policy.project.problem),
    folded("bad", policy.broken),
    folded("warn", policy.risks),
    policy.unsaved &&
      policy.file_changed &&
      el(
        "p.banner.warn",
        "The file has changed on disk since you began.",
        button("Resolve…", review, { style: "small" }),
      ),
  );
}

function folded(style, texts) {
  const [first, ...rest] = texts.map((text) => el("p", sentence(text)));
  const more = rest.length > 0 && el("details", el("summary", `${rest.length} more`), rest);
  return first && el(`div.banner.folded.${style}`, first, more);
}

function showFailure({ reason }) {
  byId("notices").querySelector(".failure")?.remove();
  byId("notices").append(el("p.banner.bad.failure", sentence(reason.message)));
}

function onKey(event) {
  if (event.key !== "s" || !(event.ctrlKey || event.metaKey)) return;
  event.preventDefault();
  if (policy.unsaved && !document.querySelector("dialog")) review();
}

fill(
  byId("views"),
  [...VIEWS].map(([href, [title]]) => el("a", { href }, title)),
);
byId("undo").addEventListener("click", async () => {
  await change("undo");
  if (!policy.unsaved) byId("view").focus(); // the button is disabled now
});
byId("review").addEventListener("click", review);
addEventListener("keydown", onKey);
addEventListener("hashchange", () => draw());
addEventListener("focus", refresh); // back from an editor or another tab
addEventListener("unhandledrejection", showFailure);
onChange(draw);
refresh();
