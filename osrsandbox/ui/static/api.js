// Requests to the server. Addresses are relative, so each one carries the token that is in the page's own.

export const get = (name, query = {}) => send(`api/${name}?${new URLSearchParams(query)}`, {});

export const post = (name, body) =>
  send(`api/${name}`, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });

export const upload = (name, file) =>
  send(`api/${name}?${new URLSearchParams({ name: file.name })}`, { method: "POST", body: file });

/** Throws an Error whose message is for the user, with the HTTP `status` if there was an answer. */
async function send(address, options) {
  let response;
  try {
    response = await fetch(address, options);
  } catch {
    throw new Error("osr ui does not answer. If it has stopped, start it again and open the new address.");
  }
  if (response.ok) return response.json();
  const isJson = response.headers.get("Content-Type")?.startsWith("application/json");
  const message = isJson ? (await response.json()).error : (await response.text()).trim();
  throw Object.assign(new Error(message), { status: response.status });
}
