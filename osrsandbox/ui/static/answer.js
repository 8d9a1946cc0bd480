// A verdict with its reasons, for What if and for a logged decision.

import { el, facts, sentence, tags } from "./dom.js";

const origin = (where) => where && el("span.quiet", { title: where }, ` (${where.split("/").at(-1)})`);
const rows = (term, values) => values.length > 0 && [term, values];
const subject = ({ request, object, target, types }) =>
  `${request} ${object || (types.length ? `${target.toLowerCase()}:${types.join(",")}` : "")}`;

function verdict(decision, reason, about) {
  if (decision === "deny") {
    return el("p.verdict.denied", el("b", /stand-in/.test(reason) ? "Denied, with a stand-in" : "Denied"), el("code", about));
  }
  const filtered = reason.startsWith("it is read through a filter");
  return el("p.verdict", el("b", filtered ? "Allowed, through a filter" : "Allowed"), el("code", about));
}

const typeRows = (sources) =>
  rows(
    "Type",
    sources.map((each) =>
      el(
        "div",
        tags([each.type], "type"),
        ` ${each.source}`,
        origin(each.origin),
        each.description && el("div.hint", each.description),
      ),
    ),
  );
const noteRows = (notes) =>
  rows(
    "Note",
    notes.map((note) => el("p", sentence(note))),
  );
const remedyRows = (remedies) => remedies.map((remedy, index) => [index ? "Or" : "To allow", describeRemedy(remedy)]);

export function describeAnswer(found) {
  const others = found.checks.filter((check) => check.decision === "deny" && subject(check) !== subject(found));
  const role = ({ role: name, active, source, origin: where }) =>
    el("p", tags([name]), ` ${source}`, !active && ", held but not active", origin(where));
  return [
    verdict(found.decision, found.reason, subject(found)),
    el(
      "div.padded",
      facts(
        ["Why", sentence(found.reason)],
        typeRows(found.type_sources),
        rows(
          "Keys",
          Object.entries(found.type_keys).flatMap(([type, keys]) =>
            Object.entries(keys).map(([key, value]) => el("p", tags([type], "type"), ` ${key} = ${value}`)),
          ),
        ),
        ["Roles", found.role_sources.length ? found.role_sources.map(role) : "none"],
        rows(
          "Also denied",
          others.map((check) => el("p", el("code", subject(check)))),
        ),
        noteRows(found.notes),
        ...remedyRows(found.remedies),
        found.decision === "deny" && !found.remedies.length && ["To allow", "No flag or policy can"],
      ),
    ),
  ];
}

/** The heading is always the logged verdict. What this policy makes of it comes below. */
export function describeLogged(step, found) {
  const now = {
    same: () => ["This policy", `Decides the same: ${found.reason}`],
    differs: () => [
      "This policy",
      el(
        "p.banner.warn",
        `Would ${found.decision} it: ${found.reason}. So the run had another policy, or another version of this one.`,
      ),
    ],
    cannot: () => ["This policy", el("p.banner", `Cannot decide it again: ${found.why}.`)],
  };
  return [
    verdict(step.kind, step.reason, subject(step)),
    el(
      "div.padded",
      facts(
        step.reason && ["The log says", sentence(step.reason)],
        now[found.outcome](),
        typeRows(found.type_sources),
        [
          "Roles",
          [
            tags(step.roles, "", "none"),
            found.command && ` in a run of ${found.command}`,
            step.step && `, as step ${step.step}`,
          ],
        ],
        noteRows(found.notes),
        ...remedyRows(found.remedies),
      ),
    ),
  ];
}

function describeRemedy({ flags, policy: lines, note }) {
  return [
    flags && [el("p", "Give osr-run"), el("pre", flags)],
    lines && [
      el("p", sentence(lines.heading)),
      el(
        "pre",
        lines.lines.map((line) => el("div", line || " ")),
      ),
    ],
    note && el("p", sentence(note)),
  ];
}
