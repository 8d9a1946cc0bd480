// The What if view: osr explain, asked of the draft.

import { describeAnswer } from "./answer.js";
import { post } from "./api.js";
import { el, fill, heading, sentence } from "./dom.js";
import { choiceField, selectField, textField } from "./fields.js";
import { assignableRoles, names, policy } from "./store.js";

const ACTIONS = {
  read: "Read a file or a folder",
  write: "Write a file",
  run: "Run a program",
  connect: "Connect to a host",
  see: "See a variable",
};

let question = { action: "read", object: "~/.ssh/id_ed25519", user: "", exe: "", command: "", step: "", roles: [] };

export function askAs(command) {
  question = { ...question, command, step: "", exe: "", roles: [] };
  location.hash = "#what-if";
}

function choice(label, key, groups) {
  const option = ([value, text]) => el("option", { value, selected: value === question[key] }, text);
  const options = groups.map(([title, pairs]) => (title ? el("optgroup", { label: title }, pairs.map(option)) : pairs.map(option)));
  const { node } = selectField(label, []);
  const select = fill(node.querySelector("select"), options);
  return { node, value: () => select.value };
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
  const children = policy.steps.length
    ? policy.steps.map(({ name }) => [name, `A program that it starts, as step ${name}`])
    : [["*", "A program that it starts"]];
  const fields = {
    action: choice("Action", "action", [
      ["", Object.entries(ACTIONS)],
      ["The model's requests", policy.requests.map((name) => [name, name])],
    ]),
    object: text("object", "Object", { code: true, hint: "~/notes, example.org or GITHUB_TOKEN" }),
    command: text("command", "Command", { code: true, hint: "optional: as you would start it" }),
    step: choice("Who asks", "step", [["", [["", "The command itself"], ...children]]]),
    user: text("user", "User", { placeholder: policy.you }),
    exe: text("exe", "Program", { code: true, hint: "one with an entry under Executables" }),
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
    const shown = await post("what-if", question).then(describeAnswer, (error) =>
      el("p.banner.bad", sentence(error.message)),
    );
    if (request === requests) fill(answer, shown);
  };
  await ask();
  return [
    heading("What if", `Decides as a run in ${policy.folder} would, with your unsaved changes.`),
    el(
      "div.split.question",
      el(
        "form.card.padded.fields",
        { onsubmit: ask, onchange: ({ target }) => target.matches("select") && ask() },
        [fields.action, fields.object, fields.command, fields.step].map(({ node }) => node),
        el("button.primary", { type: "submit", "data-key": "ask" }, "Ask"),
        el(
          "details",
          { open: Boolean(question.user || question.exe || question.roles.length) },
          el("summary", "As another user, program or role"),
          el("div.fields", fields.user.node, fields.exe.node, fields.roles.node),
        ),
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
