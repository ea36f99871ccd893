// Eddy for web pages. A broker serves this module at /eddy.js, and docs/browsers.md describes it.
// Tickets travel in a header, so that they are in no URL and so in no proxy's log.

/**
 * @typedef {boolean | number | string} Scalar
 *
 * @typedef {object} Item
 * @property {string} id
 * @property {Record<string, Scalar | Scalar[]>} attributes
 * @property {string} [body]
 * @property {string} [body_base64]
 * @property {string} published
 * @property {string} source
 * @property {number} hops
 * @property {string} [cursor] Where an ordered answer goes on from.
 *
 * @typedef {{gap: {reason: string}}} Gap Items may be missing here.
 *
 * @typedef {object} NewItem
 * @property {Record<string, unknown>} [attributes]
 * @property {string} [body]
 * @property {string} [body_base64]
 * @property {string} [ttl]
 * @property {string} [deadline]
 *
 * @typedef {object} SubscribeOptions
 * @property {boolean} [history] Begin with the past items.
 * @property {string | Date} [since] Begin with those from this time on, such as "1h" or "2026-03-01".
 * @property {string} [remember] A name under which the tab keeps its place through a reload.
 * @property {AbortSignal} [signal] Ends the stream.
 * @property {(state: "history" | "live" | "reconnecting") => void} [onState]
 */

/** A broker sends something every 10 s, so a stream that is silent for this long is dead. */
const SILENCE_MILLISECONDS = 25_000;
const [FIRST_PAUSE_MILLISECONDS, LONGEST_PAUSE_MILLISECONDS] = [100, 5000];
/** An item can come again just after a resume, so the ids of this many are kept. */
const REMEMBERED_IDS = 1024;
const LONGEST_URL = 65_534;

/** The broker has answered with an error. */
export class EddyError extends Error {
  /**
   * @param {number} status
   * @param {{error: string, published?: number}} answer
   */
  constructor(status, { error, published }) {
    super(error);
    this.status = status;
    /** How many items of a publication went out before the error. */
    this.published = published;
  }
}

export class Eddy {
  #urls;
  #getTicket;
  /** @type {string | undefined} */
  #ticket;

  /**
   * @param {object} [options]
   * @param {string | string[]} [options.url] The brokers. By default, the one that served this file.
   * @param {string | (() => string | Promise<string>)} [options.ticket] A ticket, or how to get one.
   */
  constructor({ url = new URL(".", import.meta.url).href, ticket = "" } = {}) {
    this.#urls = [url]
      .flat()
      .map((one) => new URL(one.replace(/\/?$/, "/"), globalThis.location?.href));
    this.#getTicket = typeof ticket === "string" ? () => ticket : ticket;
  }

  /**
   * Publishes items, and gives their number once the broker has acknowledged them.
   * @param {NewItem | NewItem[]} items
   * @param {{idempotencyKey?: string}} [options]
   * @returns {Promise<number>}
   */
  async publish(items, { idempotencyKey } = {}) {
    /** @type {Record<string, string>} */
    const headers = idempotencyKey ? { "idempotency-key": idempotencyKey } : {};
    const body = JSON.stringify(items, refuseLoss);
    return (await (await this.#fetch("publish", {}, { method: "POST", body, headers })).json())
      .published;
  }

  /**
   * The past items that match. A gap comes last if the answer is incomplete.
   * @param {string} filter
   * @param {Record<string, string | number | boolean | Date>} [options] Those of `GET /request`.
   * @returns {AsyncGenerator<Item | Gap>}
   */
  async *request(filter, options = {}) {
    for await (const line of linesOf(await this.#fetch("request", { ...options, filter }, {}))) {
      yield JSON.parse(line);
    }
  }

  /**
   * The items that match, each once. It reconnects and resumes for as long as it takes, and throws
   * only what no retry can cure, such as a bad filter.
   * @param {string} filter
   * @param {SubscribeOptions} [options]
   * @returns {AsyncGenerator<Item | Gap>}
   */
  async *subscribe(filter, { history, since, remember, signal, onState, ...others } = {}) {
    for (const name in others) throw new TypeError(`subscribe has no option "${name}"`);
    const place = new Place(remember && `eddy ${JSON.stringify([remember, filter])}`);
    for (let pause = FIRST_PAUSE_MILLISECONDS; !signal?.aborted; ) {
      const attempt = new AbortController();
      const abort = () => attempt.abort();
      signal?.addEventListener("abort", abort);
      try {
        const init = { headers: { "last-event-id": place.eventId }, signal: attempt.signal };
        const response = await unlessSilent(
          this.#fetch("subscribe", { filter, history, since }, init),
          abort,
        );
        /** @type {Item | Gap | undefined} */
        let event;
        /** @type {"history" | "live" | undefined} */
        let newState;
        for await (const line of linesOf(response, abort)) {
          if (signal?.aborted) return;
          if (line === ": subscribed" || line === ": live") newState = "live";
          else if (line === ": history") newState = "history";
          else if (line.startsWith("data: ")) event = JSON.parse(line.slice("data: ".length));
          else if (line.startsWith("id: ")) {
            // The place moves first, so that leaving the loop at an item does not repeat it.
            if (place.advance(line.slice("id: ".length), event) && event) yield event;
            [event, pause] = [undefined, FIRST_PAUSE_MILLISECONDS];
          } else if (line === "" && newState) {
            onState?.(newState);
            newState = undefined;
          }
        }
      } catch (error) {
        const status = error instanceof EddyError ? error.status : 0;
        if (status >= 400 && status < 500 && status !== 408 && status !== 429) throw error;
      } finally {
        signal?.removeEventListener("abort", abort);
        abort();
      }
      if (signal?.aborted) return;
      onState?.("reconnecting");
      this.#urls.push(...this.#urls.splice(0, 1));
      await new Promise((resolve) => setTimeout(resolve, pause * (0.5 + Math.random() / 2)));
      pause = Math.min(2 * pause, LONGEST_PAUSE_MILLISECONDS);
    }
  }

  /**
   * Calls a route, and calls it again with a new ticket if the one in hand has expired.
   * @param {string} route
   * @param {Record<string, string | number | boolean | Date | undefined>} parameters
   * @param {RequestInit & {headers?: Record<string, string>}} init
   * @returns {Promise<Response>}
   */
  async #fetch(route, parameters, init) {
    const url = new URL(route, this.#urls[0]);
    for (const [name, value] of Object.entries(parameters)) {
      if (value instanceof Date) url.searchParams.set(name, value.toISOString());
      else if (value !== undefined) url.searchParams.set(name, `${value}`);
    }
    if (url.href.length > LONGEST_URL) {
      throw new EddyError(414, {
        error: "the filter is too long for a URL, which may have 64 KiB",
      });
    }
    const isNewTicket = this.#ticket === undefined;
    this.#ticket ??= await this.#getTicket();
    const headers = {
      ...init.headers,
      ...(this.#ticket && { authorization: `Bearer ${this.#ticket}` }),
    };
    const response = await fetch(url, { ...init, headers });
    if (response.ok) return response;
    if (response.status === 401) {
      this.#ticket = undefined;
      if (!isNewTicket) return this.#fetch(route, parameters, init);
    }
    const fallback = { error: `HTTP status ${response.status}` };
    throw new EddyError(response.status, await response.json().catch(() => fallback));
  }
}

/** How far a stream has been read. With a key, the id to resume from is kept in the tab's storage. */
class Place {
  #key;
  /** @type {Set<string>} */
  #itemIds = new Set();

  /** @param {string | undefined} key */
  constructor(key) {
    this.#key = key;
    this.eventId = (key && sessionStorage.getItem(key)) || "";
  }

  /**
   * Returns false if the event is an item that has come before.
   * @param {string} eventId
   * @param {Item | Gap | undefined} event
   */
  advance(eventId, event) {
    this.eventId = eventId;
    if (this.#key) sessionStorage.setItem(this.#key, eventId);
    if (!event || "gap" in event) return true;
    if (this.#itemIds.has(event.id)) return false;
    this.#itemIds.add(event.id);
    if (this.#itemIds.size > REMEMBERED_IDS)
      this.#itemIds.delete(this.#itemIds.values().next().value ?? "");
    return true;
  }
}

/**
 * Throws on the values that JSON would turn into nulls, empty objects or objects of bytes.
 * @this {Record<string, unknown>}
 * @param {string} key
 * @param {unknown} value
 */
function refuseLoss(key, value) {
  const [name, given] = [JSON.stringify(key), this[key]];
  if ((typeof given === "number" || given instanceof Date) && !Number.isFinite(Number(given))) {
    throw new RangeError(`${name} is not a finite number or a valid date`);
  }
  if ([Map, Set, ArrayBuffer].some((type) => given instanceof type) || ArrayBuffer.isView(given)) {
    throw new TypeError(
      `${name} has no JSON form; give an object, an array, or for bytes body_base64`,
    );
  }
  return value;
}

/**
 * Calls `onSilence` if a promise takes too long.
 * @template T
 * @param {Promise<T>} promise
 * @param {() => void} onSilence
 */
function unlessSilent(promise, onSilence) {
  const timer = setTimeout(onSilence, SILENCE_MILLISECONDS);
  return promise.finally(() => clearTimeout(timer));
}

/**
 * The whole lines of an answer, as they arrive.
 * @param {Response} response
 * @param {() => void} [onSilence]
 */
async function* linesOf(response, onSilence = () => {}) {
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  try {
    for (let unfinished = ""; reader; ) {
      const { value } = await unlessSilent(reader.read(), onSilence);
      if (value === undefined) return;
      const lines = (unfinished + value).split("\n");
      unfinished = lines.pop() ?? "";
      yield* lines;
    }
  } finally {
    reader?.cancel().catch(() => {});
  }
}
