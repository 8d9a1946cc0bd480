"use strict";
// The filters of the denial table. The page is complete without this script.
if (document.getElementById("denials")) {
  const [search, program, request, type, process, shown, none] =
    ["search", "program", "request", "type", "process", "shown", "none"].map((id) => document.getElementById(id));
  const texts = (row, selector) => [...row.querySelectorAll(selector)].map((cell) => cell.textContent);
  const rows = [...document.querySelectorAll("#denials tbody tr")].map((row) => ({
    row,
    text: texts(row, "td > *").join(" ").toLowerCase(),
    program: texts(row, ".program"),
    request: texts(row, ".request"),
    type: texts(row, ".type"),
    nodes: row.dataset.nodes.split(" "),
  }));
  let node = "";

  const filter = () => {
    const words = search.value.toLowerCase().split(/\s+/);
    const has = (values, wanted) => !wanted || values.includes(wanted);
    let count = 0;
    for (const each of rows) {
      const match = words.every((word) => each.text.includes(word)) && has(each.nodes, node) &&
        has(each.program, program.value) && has(each.request, request.value) && has(each.type, type.value);
      each.row.hidden = !match;
      count += match;
    }
    shown.textContent = `${count} of ${rows.length} ${rows.length === 1 ? "row" : "rows"}`;
    none.hidden = count > 0;
    process.hidden = !node;
  };

  for (const control of [search, program, request, type]) {
    control.addEventListener("input", filter);
    control.addEventListener("change", filter);
  }
  process.addEventListener("click", () => {
    node = "";
    filter();
    search.focus();
  });
  for (const button of document.querySelectorAll("#tree button")) {
    button.addEventListener("click", () => {
      node = button.dataset.node;
      process.textContent = `${button.dataset.label} \u00d7`;
      filter();
      process.focus();
    });
  }
  filter();
}
