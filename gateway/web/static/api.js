// Talks to /api/v1, and keeps the token. Addresses are relative, so a proxy may add a prefix.

const KEY = "depot-gateway-token";
const PATIENCE_MS = 8000;
let token = null;
try {
  token = sessionStorage.getItem(KEY) ?? localStorage.getItem(KEY);
} catch {
  // With storage turned off, a token lasts as long as the page.
}

export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export function keepToken(given, lasting = false) {
  token = given;
  try {
    for (const storage of [sessionStorage, localStorage]) storage.removeItem(KEY);
    if (given) (lasting ? localStorage : sessionStorage).setItem(KEY, given);
  } catch {
    // As above.
  }
}

export const hasToken = () => token !== null;

export async function request(path, { method = "GET", body, as = token, patient = false } = {}) {
  if (as && !/^[!-~]+$/.test(as)) throw new Refusal(401, "That is not a token. Check it.");
  const headers = as ? { authorization: `Bearer ${as}` } : {};
  if (body) headers["content-type"] = "application/json";
  const signal = patient ? null : AbortSignal.timeout(PATIENCE_MS);
  const reply = await fetch(`api/v1/${path}`, { method, headers, signal, body: JSON.stringify(body) });
  if (reply.ok) return reply;
  const problem = await reply.json().catch(() => ({}));
  throw new Refusal(reply.status, problem.detail ?? `The gateway answers HTTP ${reply.status}.`);
}

export const api = async (path, options) => (await request(path, options)).json();

export async function download(path, name) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await (await request(path, { patient: true })).blob());
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60e3);
}
