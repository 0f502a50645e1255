// Talking to the API. The token goes in a header, which EventSource cannot send: hence fetch.

const TOKEN_KEY = "slim-stream-token";
const REQUEST_TIMEOUT_MS = 15_000;
const SILENCE_MS = 35_000; // three missed heartbeats
const RETRY_MS = 2000;

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** Paths are relative, so the page also works under a proxy's prefix. */
async function request(path, signal, headers = {}, options = {}) {
  const token = sessionStorage.getItem(TOKEN_KEY);
  if (token) headers.Authorization = `Bearer ${token}`;
  const response = await fetch(path, { headers, signal, ...options });
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({ error: response.statusText }));
  throw new ApiError(response.status, error);
}

const getJson = async (path) =>
  (await request(path, AbortSignal.timeout(REQUEST_TIMEOUT_MS))).json();

const change = (method, path, fields) =>
  request(path, AbortSignal.timeout(2 * REQUEST_TIMEOUT_MS), {}, { method, body: JSON.stringify(fields) });

const entityPath = (side, id, at) =>
  `v1/entities/${side}?${new URLSearchParams({ id, ...(at && { at }) })}`;

/** Yields the stream's lines until it ends or falls silent. */
async function* streamLines(path, headers) {
  const abort = new AbortController();
  const watch = () => setTimeout(() => abort.abort(), SILENCE_MS);
  let timer = watch();
  try {
    const { body } = await request(path, abort.signal, headers);
    const reader = body.pipeThrough(new TextDecoderStream()).getReader();
    let unfinished = "";
    for (let read = await reader.read(); !read.done; read = await reader.read()) {
      clearTimeout(timer);
      timer = watch();
      const lines = read.value.split("\n");
      lines[0] = unfinished + lines[0];
      unfinished = lines.pop();
      yield* lines;
    }
  } finally {
    clearTimeout(timer);
  }
}

/** The current links, kept up to date from the event stream. */
class LiveLinks {
  byKey = new Map();
  changed = false;
  trouble = null;
  #lastId = null;

  async follow() {
    for (;;) {
      try {
        await this.#read();
      } catch (error) {
        this.trouble = error;
      }
      await sleep(RETRY_MS);
    }
  }

  async #read() {
    const headers = this.#lastId ? { "Last-Event-ID": this.#lastId } : {};
    let fields = {};
    for await (const line of streamLines("v1/links/events", headers)) {
      this.trouble = null;
      if (line) {
        const colon = line.indexOf(":");
        fields[line.slice(0, colon)] = line.slice(colon + 2);
      } else {
        if (fields.event) this.#apply(fields);
        fields = {};
      }
    }
  }

  #apply({ id, event, data }) {
    const value = JSON.parse(data);
    if (event === "snapshot") this.byKey = new Map(value.links.map((link) => [keyOf(link), link]));
    else if (event === "unlinked") this.byKey.delete(keyOf(value));
    else this.byKey.set(keyOf(value), value);
    this.#lastId = id;
    this.changed = true;
  }
}
