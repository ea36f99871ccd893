// The overlay's files. Their names are as private as items are, so they come from `/files`, under the user's own rights.

import { get } from "./broker.js";

/**
 * @typedef {{name: string, size: number, hash: string, put_at: string, provider: string, provided: boolean}} File
 * @typedef {{files: File[], note: string}} FileListing
 */

/** A listing asks every broker, so it is made only while it is wanted, and no more often than this. */
const INTERVAL_MILLISECONDS = 5000;

/** @type {FileListing | undefined} */
let listing;
let nextFetch = 0;

/** The last listing, if there has been one. */
export const knownFiles = () => listing;

/**
 * Fetches the listing if that is due, and then calls `redraw`.
 * @param {() => void} redraw
 */
export async function refreshFiles(redraw) {
  if (performance.now() < nextFetch) return;
  nextFetch = Number.POSITIVE_INFINITY;
  try {
    const text = await (await get("files", AbortSignal.timeout(60_000))).text();
    const lines = text
      .split("\n")
      .filter((line) => line)
      .map((line) => JSON.parse(line));
    const reason = lines.find((line) => line.gap)?.gap.reason;
    listing = {
      files: lines.filter((line) => !line.gap),
      note: reason ? `There may be more: ${reason}.` : "",
    };
    nextFetch = performance.now() + INTERVAL_MILLISECONDS;
  } catch (error) {
    listing = {
      files: [],
      note: `Files cannot be listed: ${error instanceof Error ? error.message : error}.`,
    };
    // Each attempt without the right counts as a refusal at the broker.
    nextFetch = performance.now() + 12 * INTERVAL_MILLISECONDS;
  }
  redraw();
}
