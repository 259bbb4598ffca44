// The public REST interface. URLs are relative, so the deployment may be under a prefix.

const CREDENTIAL = "keyfold-credential";
const PERSON = "keyfold-person";
const TIMEOUT_MS = 30_000;

export class Problem extends Error {
  constructor({ detail, code, status, field }) {
    super(detail[0].toUpperCase() + detail.slice(1));
    Object.assign(this, { code, status, field });
  }
}

/** The credential lasts only as long as its tab, and is sent only to get tokens. */
export const session = {
  grant: null,
  replaceAt: 0,
  /** Called with the reason when the credential stops working. */
  onEnd: () => {},

  get exists() {
    return sessionStorage.getItem(CREDENTIAL) !== null;
  },

  get isAdmin() {
    return this.grant?.role === "admin";
  },

  /** The name of whoever signed in through an identity provider, or null. */
  get person() {
    return sessionStorage.getItem(PERSON);
  },

  set person(name) {
    sessionStorage.setItem(PERSON, name);
  },

  async signIn(credential) {
    const asked = performance.now();
    const grant = await (await send("POST", "tokens", { json: { credential } })).json();
    if (!grant.tenant) {
      const detail = "this is the operator's credential. Sign in with a tenant's, from `keyfold credential create`";
      throw new Problem({ detail, status: 403 });
    }
    sessionStorage.setItem(CREDENTIAL, credential);
    [this.grant, this.replaceAt] = [grant, asked + 0.75 * grant.expires_in_ms];
  },

  signOut(reason) {
    sessionStorage.removeItem(CREDENTIAL);
    sessionStorage.removeItem(PERSON);
    [this.grant, this.replaceAt] = [null, 0];
    this.onEnd(reason);
  },

  async token() {
    if (performance.now() >= this.replaceAt) {
      if (!this.exists) throw new Problem({ detail: "you are signed out", status: 401 });
      await this.signIn(sessionStorage.getItem(CREDENTIAL)).catch((error) => {
        if (error.status === 401) this.signOut(error.message);
        throw error;
      });
    }
    return this.grant.token;
  },
};

export async function send(method, path, { json, body, headers = {}, token, patient }) {
  if (token) headers = { ...headers, authorization: `Bearer ${token}` };
  if (json) [body, headers] = [JSON.stringify(json), { ...headers, "content-type": "application/json" }];
  const signal = patient ? undefined : AbortSignal.timeout(TIMEOUT_MS);
  const reply = await fetch(`v1/${path}`, { method, body, headers, signal, cache: "no-store" }).catch(() => {
    throw new Problem({ detail: "the server is out of reach", status: 0 });
  });
  if (reply.ok) return reply;
  const problem = await reply.json().catch(() => null);
  throw new Problem(problem?.detail ? problem : { detail: `a proxy answered ${reply.status}`, status: reply.status });
}

export async function request(method, path, options = {}) {
  const attempt = async () => send(method, path, { ...options, token: await session.token() });
  return attempt().catch((error) => {
    if (error.status !== 401 || !session.exists) throw error;
    // The token may be under a key that has been replaced.
    session.replaceAt = 0;
    return attempt();
  });
}

export async function call(method, path, options) {
  const reply = await request(method, path, options);
  return reply.status === 204 ? null : reply.json();
}

export const get = (path) => call("GET", path);

export const isPassing = ({ status }) => [0, 408, 429].includes(status) || status >= 500;

/** Repeats a request that is safe to repeat, for a while. */
export async function persist(attempt, tries = 6) {
  for (let tried = 1; ; tried++) {
    try {
      return await attempt();
    } catch (error) {
      if (!isPassing(error) || tried === tries) throw error;
      await new Promise((resume) => setTimeout(resume, Math.min(tried, 5) * 1000));
    }
  }
}

export function create(path, json, more = {}) {
  const headers = { ...more, "idempotency-key": crypto.getRandomValues(new Uint32Array(4)).join("-") };
  return persist(() => call("POST", path, { json, headers }), 3);
}

const page = (path, query) => get(`${path}?${new URLSearchParams(query)}`);

/** A whole list, oldest first. */
export async function all(path) {
  const items = [];
  for (let after; after !== null; ) {
    const reply = await persist(() => page(path, { limit: 500, ...(after && { after }) }), 3);
    items.push(...reply.items);
    after = reply.next;
  }
  return items;
}

/** Up to `limit` items, newest first. A page of large items may have fewer than were asked for. */
async function newest(path, limit, next) {
  const items = [];
  do {
    const reply = await page(path, { limit: limit - items.length, newest_first: true, ...(next && { after: next }) });
    items.push(...reply.items);
    next = reply.next;
  } while (next && items.length < limit);
  return { items, next };
}

/** The newest part of a list. Each item is known by the field `key`. */
export class Feed {
  items = [];
  next = null;

  constructor(path, key, size = 50) {
    Object.assign(this, { path, key, size });
  }

  /** Fetches the newest again, or with `whole` up to 500 of those that have been loaded. */
  async refresh(whole = false) {
    const limit = this.items.length && !whole ? 25 : Math.min(500, Math.max(this.size, this.items.length));
    const { items, next } = await newest(this.path, limit);
    const joint = next ? this.items.findIndex((it) => it[this.key] === items.at(-1)[this.key]) : -1;
    if (joint >= 0) this.items = [...items, ...this.items.slice(joint + 1)];
    else if (next && limit < this.size) await this.refresh(true);
    else Object.assign(this, { items, next });
  }

  async loadMore() {
    const after = this.next;
    const { items, next } = await newest(this.path, this.size, after);
    if (after === this.next) Object.assign(this, { items: [...this.items, ...items], next });
  }
}
