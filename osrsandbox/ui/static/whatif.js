// The What if view: osr explain, asked of the draft.

import { post } from "./api.js";
import { el, facts, fill, heading, sentence, tags } from "./dom.js";
import { choiceField, selectField, textField } from "./fields.js";
import { assignableRoles, names, policy } from "./store.js";

let question = { request: "READ_OPEN", object: "~/.ssh/id_ed25519", user: "", exe: "", command: "", roles: [] };

/** Put a logged decision to the policy. What existed only in that run is asked about by its types. */
export function askAbout({ request, target, object, types, user, exe }) {
  const lasting = /^(\/|@|net:|env:|app:)/.test(object);
  const byType = target === "NONE" || !types.length ? "" : `${target.toLowerCase()}:${types.join(",")}`;
  question = { request, object: lasting ? object : byType, user, exe, command: "", roles: [] };
  location.hash = "#what-if";
}

export async function whatIfView() {
  const answer = el("div.card.answer", { "aria-live": "polite" });
  const suggestions = (id, values) =>
    el(
      "datalist",
      { id },
      values.map((value) => el("option", { value })),
    );
  const text = (name, label, options) =>
    textField(label, question[name], { list: `${name}-list`, "data-key": name, ...options });
  const fields = {
    request: selectField("Request", policy.requests, question.request),
    object: text("object", "Object", { code: true, hint: "a path, net:HOST:PORT, env:NAME or file:TYPE" }),
    user: text("user", "User", { placeholder: policy.you }),
    exe: text("exe", "Program", { code: true, hint: "optional" }),
    command: text("command", "Command", { code: true, hint: "optional: as you started it" }),
    roles: choiceField(
      "Only these roles",
      assignableRoles(),
      question.roles.filter((name) => names("roles").includes(name)),
      { hint: "default: the user's" },
    ),
  };
  let requests = 0;
  const ask = async (event) => {
    event?.preventDefault();
    const request = ++requests;
    question = Object.fromEntries(Object.entries(fields).map(([name, field]) => [name, field.value()]));
    const shown = await post("explain", question).then(describe, (error) =>
      el("p.banner.bad", sentence(error.message)),
    );
    if (request === requests) fill(answer, shown);
  };
  await ask();
  return [
    heading("What if", "Decides a request as osr-run would, with your unsaved changes, and runs nothing."),
    el(
      "div.split.question",
      el(
        "form.card.padded.fields",
        { onsubmit: ask },
        Object.values(fields).map(({ node }) => node),
        el("button.primary", { type: "submit", "data-key": "ask" }, "Ask"),
      ),
      answer,
    ),
    suggestions("object-list", [...names("types").map((name) => `file:${name}`), "process:host", "scd:clock"]),
    suggestions(
      "user-list",
      names("users").filter((name) => name !== "*"),
    ),
    suggestions("command-list", names("commands")),
    suggestions(
      "exe-list",
      names("executables").filter((name) => !name.includes("${")),
    ),
  ];
}

const origin = (where) => where && el("span.quiet", { title: where }, ` (${where.split("/").at(-1)})`);
const subject = ({ request, object, target, types }) =>
  `${request} ${object ?? (types.length ? `${target.toLowerCase()}:${types.join(",")}` : "")}`;

function describe(found) {
  const allowed = found.decision === "allow";
  const others = found.checks.filter((check) => check.decision === "deny" && subject(check) !== subject(found));
  const role = ({ role: name, active, source, origin: where }) =>
    el("p", tags([name]), ` ${source}`, !active && ", held but not active", origin(where));
  const rows = (term, values) => values.length > 0 && [term, values];
  return [
    el(allowed ? "p.verdict" : "p.verdict.denied", el("b", allowed ? "Allowed" : "Denied"), el("code", subject(found))),
    el(
      "div.padded",
      facts(
        ["Why", sentence(found.reason)],
        rows(
          "Type",
          found.type_sources.map((each) => el("p", tags([each.type], "type"), ` ${each.source}`, origin(each.origin))),
        ),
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
        rows(
          "Note",
          found.notes.map((note) => el("p", sentence(note))),
        ),
        ...found.remedies.map((remedy, index) => [index ? "Or" : "To allow", describeRemedy(remedy)]),
        !allowed && !found.remedies.length && ["To allow", "No flag or policy can"],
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
