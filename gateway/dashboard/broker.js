// Calling the broker that served this page. The token lasts as long as the tab, and goes in no URL.

const TOKEN = "eddy-token";

export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @param {string} token */
export function signIn(token) {
  sessionStorage.setItem(TOKEN, encodeURI(token.trim()));
}

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

/**
 * @param {string} path
 * @param {AbortSignal} signal
 */
export async function get(path, signal) {
  const token = sessionStorage.getItem(TOKEN);
  const response = await fetch(path, {
    signal,
    headers: token ? { authorization: `Bearer ${token}` } : {},
  });
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({ error: response.statusText }));
  throw new Refusal(response.status, answer.error);
}
