// The draft as the server last described it. The server holds the changes, so a reload loses none.

import { get, post } from "./api.js";

export const OUT_OF_DATE = 409;
export let policy;
let listener;

/** `draw(message)` runs after every change. */
export function onChange(draw) {
  listener = draw;
}

export async function refresh() {
  const fresh = await get("state");
  if (JSON.stringify(fresh) === JSON.stringify(policy)) return;
  policy = fresh;
  await listener();
}

/** `body.revision` is that of the draft which the user was shown; by default, the latest. */
export async function change(action, body = {}, message = "") {
  try {
    policy = await post(action, { revision: policy.revision, ...body });
  } catch (error) {
    if (error.status === OUT_OF_DATE) await refresh();
    throw error;
  }
  await listener(message);
}

export const names = (section) => policy[section].map(({ name }) => name);
export const assignableRoles = () => names("roles").filter((name) => name !== "trusted_admin");
export const assignableTypes = () => names("types").filter((name) => name !== "host");
