// The process tree as it stood at one step of a log.

import { counted, el, fill, tags } from "./dom.js";

const DEEPEST_INDENT = 24;

/** A variable is withheld at an exec whether or not the program wants it, so it does not count as a denial. */
export const isWithheld = (step) => step.kind === "deny" && step.target === "ENV";
export const isDenial = (step) => step.kind === "deny" && !isWithheld(step);

export function processTree(log) {
  const rows = log.processes.map(() => el("li", { hidden: true }));
  const drawn = new Map();
  const order = parentsFirst(log.processes);
  for (const { index, depth } of order) {
    rows[index].style.setProperty("--depth", Math.min(depth, DEEPEST_INDENT));
    rows[index].setAttribute("aria-level", depth + 1);
  }
  const node = el(
    "ul.tree.scroll",
    { tabindex: 0, "aria-label": "Process tree" },
    order.map(({ index }) => rows[index]),
  );

  function show(current) {
    const states = statesAt(log, current);
    rows.forEach((row, index) => {
      const state = states.get(index);
      row.hidden = !state;
      row.setAttribute("aria-current", index === current.process);
      if (!state || drawn.get(index) === state.last) return;
      drawn.set(index, state.last);
      row.classList.toggle("ended", state.last.kind === "exit");
      fill(row, describe(log.processes[index], state));
    });
    // Not scrollIntoView, which would also move the page from under the slider.
    const top = rows[current.process].offsetTop;
    if (top < node.scrollTop || top > node.scrollTop + node.clientHeight - 32)
      node.scrollTop = top - node.clientHeight / 2;
  }
  return { node, show };
}

function parentsFirst(processes) {
  const children = processes.map(() => []);
  const roots = [];
  processes.forEach(({ parent }, index) => (parent === null ? roots : children[parent]).push(index));
  const order = [];
  for (const waiting = roots.reverse().map((index) => ({ index, depth: 0 })); waiting.length;) {
    const { index, depth } = waiting.pop();
    order.push({ index, depth });
    waiting.push(...children[index].reverse().map((child) => ({ index: child, depth: depth + 1 })));
  }
  return order;
}

function statesAt(log, current) {
  const states = new Map();
  for (const step of log.steps) {
    if (!states.has(step.process)) states.set(step.process, { denials: 0 });
    const state = states.get(step.process);
    state.last = step;
    if (step.kind === "exec") state.command = step.command;
    if (isDenial(step)) state.denials += 1;
    if (step === current) break;
  }
  return states;
}

function describe({ pid }, { last, command, denials }) {
  return [
    el("code", { title: command }, command || last.program),
    el("span.quiet", String(pid)),
    tags(last.roles, "", "no roles"),
    last.step && el("span.tag.plain", `step ${last.step}`),
    denials && el("span.tag.bad", counted(denials, "denial")),
    last.kind === "exit" && el(last.failed ? "span.warn" : "span.quiet", last.failed ? last.ending : "done"),
  ];
}
