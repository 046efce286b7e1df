// One event stream says which streams have grown. All else is fetched on demand.

import { reactive } from "./frames.js";
import { address, call, session } from "./server.js";

const RECONNECT_DELAY = 1000;

/** `live` is null until the first try has ended. */
export const connection = reactive({ live: null });

/** Call `onGrowth(streams)` as they grow, or `onGrowth(null)` when any may have, as on each connection. */
export function listen(onGrowth) {
  let events;
  let retry;
  function connect() {
    clearTimeout(retry);
    events?.close();
    // A browser allows six connections to a host, which tabs in the background would use up.
    if (document.hidden) return;
    events = new EventSource(address("inspector/api/changes"));
    events.onmessage = ({ data }) => {
      connection.live = true;
      session.isRefused = false;
      onGrowth(JSON.parse(data));
    };
    events.onerror = () => {
      connection.live = false;
      events.close();
      // An EventSource does not notify its status. This call finds out whether the credentials were refused.
      call("summaries", { sources: [] }).catch(() => {});
      retry = setTimeout(connect, RECONNECT_DELAY);
    };
  }
  document.addEventListener("visibilitychange", connect);
  connect();
}
