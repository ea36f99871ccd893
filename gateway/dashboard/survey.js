// What `/overlay` answers, and the defaults for what brokers of the first release leave out.

/**
 * @typedef {object} LinkStatus
 * @property {string} peer
 * @property {boolean} up
 * @property {boolean} tree
 * @property {string} [error]
 * @property {number | null} [round_trip_ms]
 * @property {number} [bytes_sent]
 * @property {number} [bytes_received]
 * @property {number} [file_bytes_sent]
 * @property {number} queued_bytes
 * @property {number} filters_wanted
 * @property {number} filters_sent
 * @property {number} items_sent
 * @property {number} items_received
 * @property {number} responses_sent
 * @property {number} responses_received
 * @property {number} repairs_sent
 * @property {number} repairs_received
 *
 * @typedef {object} StoreStatus
 * @property {string} filter
 * @property {number} items
 * @property {number} bytes
 * @property {number} max_bytes
 * @property {number} requests
 * @property {number} gaps
 * @property {boolean} filling
 * @property {{broker: string}[]} [holes]
 *
 * @typedef {object} GroupStatus
 * @property {string} name
 * @property {string} filter
 * @property {number} members
 * @property {number} lag
 * @property {number} lag_seconds
 * @property {number} in_flight
 * @property {number} done
 * @property {number} failed
 * @property {number} gaps
 *
 * @typedef {object} ClientStatus
 * @property {string} id
 * @property {string | null} [name]
 * @property {string | null} [user]
 * @property {string | null} [address]
 * @property {number} subscriptions
 * @property {string[]} filters
 * @property {string[]} groups
 * @property {number} [pending_items]
 * @property {number} [pending_seconds]
 * @property {boolean} [lagging]
 * @property {boolean} kept
 * @property {number | null} [expires_in_seconds]
 *
 * @typedef {object} FileSpace
 * @property {string} zone
 * @property {number} provided
 * @property {number} pinned_bytes
 * @property {number} cached_bytes
 * @property {number} max_bytes
 * @property {number} lacking_pieces
 * @property {number} requests
 * @property {number} zone_hits
 *
 * @typedef {{name: string, seconds: number, stores: string[], groups: string[], neighbours: string[]}} Absent
 *
 * @typedef {object} Status
 * @property {string} name
 * @property {string} version
 * @property {string} root
 * @property {string[]} brokers
 * @property {Absent[]} absent
 * @property {number} uptime_seconds
 * @property {number} subscriptions
 * @property {number} items_accepted
 * @property {number} [gaps_sent]
 * @property {number} [incomplete_answers]
 * @property {number} [short_of_copies]
 * @property {boolean} durable
 * @property {string} [disk_error]
 * @property {{free_bytes: number, total_bytes: number} | null} [disk]
 * @property {{expires_in_seconds: number, authority_expires_in_seconds: number} | null} [certificate]
 * @property {{at: string | null, paused: string | null}} [copies]
 * @property {{items: number, bytes: number, policy: string}} cache
 * @property {{items: number, bytes: number}} journal
 * @property {{lookups: number, hits: number}} requests
 * @property {{attached: number, detached: number, lagging: number}} sessions
 * @property {Record<string, number>} refusals
 * @property {LinkStatus[]} links
 * @property {StoreStatus[]} stores
 * @property {GroupStatus[]} [groups]
 * @property {FileSpace} [files]
 *
 * @typedef {object} Report
 * @property {Status} status
 * @property {number} uptime_millis
 * @property {number} age_millis
 * @property {{peer: string, before: string[], after: string[]}[]} covering
 * @property {{session: string, filters: string[], expires_in_seconds: number}[]} detached
 * @property {ClientStatus[]} [clients]
 *
 * @typedef {{status: Status, reports: Report[]}} Survey
 */

/**
 * A broker of the first release names only some of its detached sessions.
 * @type {(report: Report) => ClientStatus[]}
 */
export const clientsOf = ({ clients, detached }) =>
  clients ??
  detached.map(({ session, filters, expires_in_seconds }) => {
    const subscriptions = filters.length;
    return { id: session, subscriptions, filters, groups: [], kept: true, expires_in_seconds };
  });
