// The page of one command: what it may do, beside what the programs that it starts may do.

import { get } from "./api.js";
import { coverage, ofTool, patterns } from "./covers.js";
import { button, el, heading, sentence, tags } from "./dom.js";
import { policy } from "./store.js";
import { askAs } from "./whatif.js";

const SECTIONS = { files: "Files", ipc: "Network", env: "Variables" };
const STATES = {
  brokered: ["good", "placeholder"],
  held: ["warn", "real value"],
  withheld: ["plain", "withheld"],
};

export const commandLink = (name) => el("a", { href: `#commands/${encodeURIComponent(name)}` }, name);

export async function commandView(name) {
  const back = el("a", { href: "#commands" }, "All commands");
  let page;
  try {
    page = await get("command", { name });
  } catch (error) {
    return [heading(`Command ${name}`, "", back), el("p.banner.bad", sentence(error.message))];
  }
  const lead = `What osr-run -p ${policy.name} -- ${name} may do, started by ${policy.you} in ${policy.folder}.`;
  const head = el(
    "tr",
    el("th", { scope: "col" }, "Type"),
    el("th", { scope: "col" }, "Covers"),
    page.columns.map(({ title, roles }) => el("th.may", { scope: "col" }, title, el("div.hint", roles.join(", ")))),
  );
  const section = (title, rows) =>
    rows.length > 0 &&
    el("tbody", el("tr.section", el("th", { scope: "rowgroup", colspan: page.columns.length + 2 }, title)), rows);
  const wide = (title, ...content) =>
    el("tr", el("th", { scope: "row" }, title), el("td", { colspan: page.columns.length + 1 }, content));
  const rows = Object.entries(SECTIONS).map(([kind, title]) => [title, page.rows[kind]]);
  const differs = ({ may }) => new Set(may).size > 1;
  const apart = rows.flatMap(([, some]) => some.filter(differs));
  const rest = (title) => (apart.length ? `${title}, the same for all` : title);
  return [
    heading(
      `Command ${name}`,
      lead,
      back,
      button("Ask about one thing", () => askAs(name), { key: "ask" }),
    ),
    page.notes.map((note) => el("p.banner", sentence(note))),
    el(
      "div.card.scroll",
      { tabindex: 0 },
      el(
        "table.list.command",
        el("thead", head),
        section(
          "Flags from .osr.toml, which go before the rows below",
          page.flags.length ? [wide("For all of the run", patterns(page.flags))] : [],
        ),
        section(
          "Each program that a package manager starts is one of these steps",
          policy.steps.map((step) => wide(`Step ${step.name}`, describeStep(step))),
        ),
        section(
          "Its credentials on this machine",
          page.credentials.map((each) => wide(el("code", each.name), fate(each, page.name))),
        ),
        section(`Where ${page.name} and what it runs differ`, apart.map((each) => row(each, true))),
        rows.map(([title, some]) => section(rest(title), some.filter((each) => !differs(each)).map((each) => row(each)))),
        section(
          "Stand-ins, which replace a refused file, and filters, which change what is read",
          page.views.map(({ kind, of, reason }) => wide(`A ${kind} for ${of || "a file"}`, sentence(reason))),
        ),
        section(
          "Besides",
          [
            page.helpers.length > 0 && wide("Helpers, which keep its roles", patterns(page.helpers)),
            page.set_env.length > 0 && wide("Variables that are set for it", patterns(page.set_env)),
          ].filter(Boolean),
        ),
      ),
    ),
  ];
}

export const describeStep = (step) => el("details", el("summary", step.description || "Which programs"), stepRules(step));

function stepRules({ started_in: places, first_argument: first, commands, env }) {
  const line = (label, content) => el("div.cover", el("span.hint", `${label}: `), content);
  return [
    places.length > 0 && line("Started in a folder of type", tags(places, "type")),
    first.length > 0 && line("With the first argument", patterns(first)),
    commands.length > 0 && line("Started by", patterns(commands)),
    env && line("Of your variables it keeps only", patterns(env)),
  ];
}

function fate({ state, urls, why }, command) {
  const [style, label] = STATES[state] ?? ["plain", state];
  const words = {
    brokered: [`${command} sees a placeholder. The real value is added outside the sandbox, only on the way to `, patterns(urls)],
    held: `${command} holds it itself: ${why}`,
  };
  return [el(`span.tag.${style}`, label), " ", words[state] ?? sentence(why)];
}

function row({ types, description, keys, covers, may, instead }, labelled = false) {
  const merged = types.length > 1;
  // Nobody chose the name of a tool's type, so its description leads.
  const named = ofTool(types[0]) && description ? [description, types[0]] : [types[0], description];
  const [name, hint] = merged ? [covers[0].kind === "files" ? description : `Its ${covers[0].label.toLowerCase()}`] : named;
  return el(
    "tr",
    el("th", { scope: "row", title: (merged ? types : keys).join("; ") }, name, hint && el("div.hint", hint)),
    el("td", coverage(covers, labelled)),
    may.map((words) => el("td.may", el(`span.tag.${words ? "good" : instead ? "warn" : "bad"}`, words || instead || "no"))),
  );
}
