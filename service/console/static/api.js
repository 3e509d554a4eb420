// Calls to the public API, and the token that they carry.

const TOKEN_KEY = "watermaster-token";
const PATIENCE_MS = 30_000;

/** The service answered, and said no. */
export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** Kept for this tab only, so that closing it signs out. */
export const token = {
  get: () => sessionStorage.getItem(TOKEN_KEY),
  set: (secret) => sessionStorage.setItem(TOKEN_KEY, secret),
  forget: () => sessionStorage.removeItem(TOKEN_KEY),
};

/** A `Blob` body goes as it is, and any other as JSON. A list in `query` repeats its key. */
export async function request(method, path, { query = {}, body, secret = token.get(), signal } = {}) {
  const pairs = Object.entries(query).flatMap(([key, values]) => [values ?? []].flat().map((value) => [key, value]));
  const json = body !== undefined && !(body instanceof Blob);
  const response = await fetch(`api/v1/${path}${pairs.length ? `?${new URLSearchParams(pairs)}` : ""}`, {
    method,
    headers: {
      ...(secret && { Authorization: `Bearer ${secret}` }),
      ...(json && { "Content-Type": "application/json" }),
    },
    body: json ? JSON.stringify(body) : body,
    signal: signal ?? AbortSignal.timeout(PATIENCE_MS),
  });
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({}));
  throw new Refusal(response.status, answer.detail ?? `the service answered with status ${response.status}`);
}

export async function get(path, query) {
  return (await request("GET", path, { query })).json();
}

export async function downloadCsv(path, query) {
  const signal = new AbortController().signal; // a long export has no deadline
  const response = await request("GET", path, { query: { ...query, format: "csv" }, signal });
  const href = URL.createObjectURL(await response.blob());
  const download = response.headers.get("Content-Disposition")?.match(/filename="(.+)"/)?.[1] ?? `${path}.csv`;
  Object.assign(document.createElement("a"), { href, download }).click();
  URL.revokeObjectURL(href);
}
