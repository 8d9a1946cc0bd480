// Places the roles on a grid: a column for each depth of inheritance, the weakest roles on the left.

/** A Map from each role's name to its {column, row}. Loops, not recursion: a chain of roles can be long. */
export function layOut(roles) {
  const column = depths(roles);
  // Each role hangs from its deepest parent. That makes a forest, which can be drawn with no crossing.
  const hanging = new Map(roles.map((role) => [role.name, []]));
  const roots = [];
  for (const role of rivalsTogether(roles)) {
    const parent = role.inherits.find((name) => column.get(name) === column.get(role.name) - 1);
    (parent === undefined ? roots : hanging.get(parent)).push(role.name);
  }
  const order = [];
  for (const waiting = roots.reverse(); waiting.length;) {
    order.push(waiting.pop());
    waiting.push(...[...hanging.get(order.at(-1))].reverse());
  }
  const row = new Map(order.filter((name) => !hanging.get(name).length).map((name, index) => [name, index]));
  for (const name of order.reverse()) {
    const children = hanging.get(name);
    if (!children.length) continue;
    // Midway between a few children, but near the top of many: a large hierarchy must not open on empty space.
    const [first, last] = [row.get(children[0]), row.get(children.at(-1))];
    row.set(name, last - first > 4 ? first : Math.floor((first + last) / 2));
  }
  return new Map(roles.map(({ name }) => [name, { column: column.get(name), row: row.get(name) }]));
}

function depths(roles) {
  const byName = new Map(roles.map((role) => [role.name, role]));
  const depth = new Map();
  const ready = roles.filter((role) => !role.inherits.length);
  for (const role of ready) {
    depth.set(role.name, Math.max(-1, ...role.inherits.map((name) => depth.get(name))) + 1);
    const children = role.children.map((name) => byName.get(name));
    ready.push(...children.filter((child) => child.inherits.every((name) => depth.has(name))));
  }
  return depth;
}

/** The same order, but with each role followed by those it conflicts with, so that their lines stay short. */
function rivalsTogether(roles) {
  const byName = new Map(roles.map((role) => [role.name, role]));
  const ordered = new Set();
  for (const role of roles) {
    ordered.add(role);
    for (const name of [...role.static_conflicts, ...role.dynamic_conflicts]) ordered.add(byName.get(name));
  }
  return ordered;
}
