// A log played step by step on its process tree.

import { describeLogged } from "./answer.js";
import { get, upload } from "./api.js";
import { openDialog } from "./dialog.js";
import { button, counted, el, facts, fill, heading, tags } from "./dom.js";
import { policy } from "./store.js";
import { isDenial, isWithheld, processTree } from "./tree.js";

const NEARBY = 3; // steps listed on each side of the current one
const LONGEST_PLAY = 150; // ticks: a long log plays several steps a tick
const TICK = 450;

let log; // undefined until the server has been asked; null when it has none
let totals; // what this policy makes of its decisions
let position = 0;
let showAllowed = true;

export async function replayView() {
  const view = el("section.stack");
  const body = el("div.stack");
  const problem = el("p.banner.bad", { role: "alert", hidden: true });
  const load = async (request) => {
    try {
      log = (await request).log;
      position = 0;
      problem.hidden = true;
    } catch (error) {
      fill(problem, error.message).hidden = false;
    }
  };
  const picker = el("input", { id: "log-file", type: "file", hidden: true });
  picker.addEventListener("change", async () => {
    const [file] = picker.files;
    if (!file) return;
    fill(body, el("p.card.empty", `Reading ${file.name}…`));
    await load(upload("replay", file));
    await compare();
    picker.value = "";
    fill(body, content());
    body.querySelector("input[type=range]")?.focus();
  });
  if (log === undefined) await load(get("replay"));
  await compare();
  const lead = "Watch roles follow fork and exec, and see where each request was refused.";
  const open = button("Open a log…", () => picker.click(), { key: "open-log" });
  return fill(view, heading("Replay", lead, open, picker), problem, fill(body, content()));
}

const logged = (query) => get("logged", { serial: log.serial ?? 0, ...query });

async function compare() {
  totals = log?.steps.length ? await logged().catch((error) => ({ error: error.message })) : undefined;
}

function lacking() {
  if (totals.error) return [totals.error];
  const few = (noun, names) =>
    names.length > 0 && `${noun} ${names.slice(0, 5).join(", ")}${names.length > 5 ? ` and ${names.length - 5} more` : ""}`;
  const parts = [few("role", totals.missing_roles), few("type", totals.missing_types)].filter(Boolean);
  const cause = "The run had another policy or another machine. Name its policy with osr ui -p.";
  return parts.length ? [`The policy ${policy.name} has no ${parts.join(", and no ")}. ${cause}`] : [];
}

function comparison() {
  if (totals.error) return "";
  const { same, differs, cannot } = totals;
  return `This policy decides ${same} the same, ${differs} otherwise${cannot ? `, and cannot say for ${cannot}` : ""}`;
}

async function explain(step) {
  const found = await logged({ step: log.steps.indexOf(step) });
  openDialog({ title: "A logged decision", wide: true, content: el("div.card.answer", describeLogged(step, found)) });
}

function content() {
  if (log?.steps.length) return [[...log.notes, ...lacking()].map((note) => el("p.banner.warn", note)), player()];
  return el(
    "div.card.empty",
    el("p", log ? `${log.name} holds no events.` : "No log is open. Record one, then open it here:"),
    el("pre", "osr-run --log run.jsonl --log-all -- COMMAND"),
  );
}

function player() {
  const tree = processTree(log);
  const slider = el("input", { type: "range", min: 0, "aria-label": "Event", "data-key": "slider" });
  const counter = el("output.quiet");
  const nearby = el("ol.steps");
  const details = el("div.step", { "aria-live": "polite" });
  let steps, timer;

  const go = (wanted) => {
    position = Math.max(0, Math.min(steps.length - 1, wanted));
    slider.value = position;
    fill(counter, `${(position + 1).toLocaleString("en")} of ${steps.length.toLocaleString("en")}`);
    tree.show(steps[position]);
    const start = Math.max(0, Math.min(position - NEARBY, steps.length - 2 * NEARBY - 1));
    const row = (step, index) => stepRow(step, start + index === position, () => seek(start + index));
    fill(nearby, steps.slice(start, start + 2 * NEARBY + 1).map(row));
    fill(details, describe(steps[position]));
  };
  const stop = () => {
    timer = clearInterval(timer);
    fill(play, "Play");
  };
  const seek = (wanted) => {
    stop();
    go(wanted);
  };
  const tick = () => {
    if (!slider.isConnected || position === steps.length - 1) stop();
    else go(position + Math.ceil(steps.length / LONGEST_PLAY));
  };
  const play = button(
    "Play",
    () => {
      if (timer) return stop();
      if (position === steps.length - 1) go(0);
      timer = setInterval(tick, TICK);
      fill(play, "Pause");
    },
    { style: "primary.play" },
  );
  const nextDenial = () => {
    const later = steps.findIndex((step, index) => index > position && isDenial(step));
    seek(later < 0 ? steps.findIndex(isDenial) : later);
  };
  const nextDifference = () => {
    const wanted = new Set(totals.differing.map((index) => log.steps[index]));
    const later = steps.findIndex((step, index) => index > position && wanted.has(step));
    seek(later < 0 ? steps.findIndex((step) => wanted.has(step)) : later);
  };
  const count = (kind) => log.steps.filter((step) => step.kind === kind).length;
  const filterable = count("allow") > 0 && count("allow") < log.steps.length;
  const choose = () => {
    steps = log.steps.filter((step) => showAllowed || !filterable || step.kind !== "allow");
    slider.max = steps.length - 1;
  };
  const toggleAllowed = ({ target }) => {
    const seen = new Set(log.steps.slice(0, log.steps.indexOf(steps[position]) + 1));
    showAllowed = target.checked;
    choose();
    seek(steps.findLastIndex((step) => seen.has(step)));
  };

  slider.addEventListener("input", () => seek(Number(slider.value)));
  choose();
  go(position);
  const [denials, withheld] = [isDenial, isWithheld].map((test) => log.steps.filter(test).length);
  const size = [
    counted(log.processes.length, "process", "processes"),
    counted(denials, "denial"),
    ...(withheld ? [`${counted(withheld, "variable")} withheld`] : []),
  ].join(", ");
  const allowedBox = el("input", { type: "checkbox", checked: showAllowed, onchange: toggleAllowed });
  return [
    el(
      "div.card.player",
      play,
      button("Back", () => seek(position - 1)),
      button("Forward", () => seek(position + 1)),
      button("Next denial", nextDenial, { disabled: !denials }),
      totals.differs > 0 && button("Next difference", nextDifference),
      slider,
      counter,
      filterable && el("label.check", allowedBox, "Allowed requests"),
    ),
    el(
      "div.split.even",
      el("div.card.pane", el("h3.caption", log.name, el("span.quiet", size)), tree.node),
      el("div.card.pane", el("h3.caption", "Events", el("span.quiet", comparison())), nearby, details),
    ),
  ];
}

function summary(step) {
  const texts = {
    fork: () => `child of ${log.processes[log.processes[step.process].parent]?.pid ?? "an unlogged process"}`,
    exec: () => step.command || step.exe,
    exit: () => step.ending,
    roles: () => `now ${step.roles.join(", ") || "no roles"}`,
  };
  return texts[step.kind]?.() ?? `${step.request} ${step.object || step.syscall}`;
}

function kindTag({ kind }) {
  return el(`span.tag.${{ deny: "bad", allow: "good" }[kind] ?? "plain"}`, kind);
}

function stepRow(step, current, onclick) {
  const { pid } = log.processes[step.process];
  return el(
    "li",
    { "aria-current": String(current), onclick },
    el("span.quiet", String(pid)),
    kindTag(step),
    el("code", summary(step)),
  );
}

function describe(step) {
  const decided = step.request !== undefined;
  const way = step.method ? ` ${step.method} through the broker` : ` from ${step.syscall}()`;
  return [
    decided && button("Explain", () => explain(step), { style: "small", key: "explain" }),
    facts(
      decided && ["Request", [el("code", step.request), el("span.quiet", way)]],
      decided && step.object && ["Object", [el("code", step.object), " ", tags(step.types, "type", "")]],
      step.reason && ["Reason", step.reason + (step.enforced === false ? " (dry run: not enforced)" : "")],
      ["Program", el("code", step.exe)],
      ["User and roles", [`${step.user} `, tags(step.roles, "", "no roles")]],
      step.step && ["Step", [`${step.step}, started in `, el("code", step.folder)]],
      ["Time", `+${(step.time - log.steps[0].time).toFixed(3)} s`],
    ),
  ];
}
