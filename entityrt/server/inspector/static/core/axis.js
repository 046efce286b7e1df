// The timeline's axis. A wake may take a millisecond and then nothing may happen for a day, so it is not to scale:
// all that happened is put in order, and the gap between neighbours grows with the logarithm of their distance.

const MARGIN = 18;
const [TICK_SPACING, TICK_LABEL] = [130, 70];
const [NARROWEST_UNIT, WIDEST_UNIT] = [4, 22];
const WIDEST_GAP = 6;
/** Room for an arrow's head before a wake, for a few letters inside it, and for an unfinished one to fade. */
const [BEFORE_WAKE, WITHIN_WAKE, STILL_GOING] = [1.5, 3, 10];

/** Where commits and wakes go, in pixels. The axis fills `room` if it can, and is wider if it must be. */
export function axisOf(lanes, room) {
  const commits = commitsOf(lanes);
  const spans = new Map(lanes.flatMap((lane) => spansOf(lane, commits)));
  const points = [...new Set([...commits.values(), ...[...spans.values()].flat()])];
  points.sort((a, b) => a.time - b.time || a.txid - b.txid);

  let length = 0;
  points.forEach((point, index) => {
    const milliseconds = (point.time - (points[index - 1] ?? point).time) * 1000;
    point.x = length += index && Math.min(WIDEST_GAP, 1 + Math.log10(1 + milliseconds)) + (point.lead ?? 0);
  });
  const unit = Math.max(NARROWEST_UNIT, Math.min(WIDEST_UNIT, (room - 2 * MARGIN) / length));
  for (const point of points) point.x = Math.round(MARGIN + point.x * unit);

  const width = Math.max(room, Math.round(2 * MARGIN + length * unit));
  const ticks = [];
  for (const point of points.filter(({ x }) => x < width - TICK_LABEL)) {
    if (point.x >= (ticks.at(-1)?.x ?? -Infinity) + TICK_SPACING) ticks.push(point);
  }
  return {
    width,
    ticks,
    /** The last commit up to a txid. */
    at: (txid) => (commits.get(txid) ?? [...commits.values()].findLast((point) => point.txid < txid))?.x ?? MARGIN / 2,
    span: (wake) => spans.get(wake).map((point) => point.x),
  };
}

function commitsOf(lanes) {
  const moments = lanes.flatMap((lane) => [
    ...[...lane.changes, ...lane.waits].map(({ at }) => at),
    ...lane.wakes.flatMap((wake) => (wake.cause ? [wake.cause.at, wake.end] : [wake.end])),
  ]);
  moments.sort((a, b) => a.txid - b.txid);
  // Txids are the true order. Times can run against it, when two machines' clocks differ.
  let latest = 0;
  return new Map(moments.map(({ txid, time }) => [txid, { txid, time: (latest = Math.max(latest, time)) }]));
}

/** Each wake starts after its cause and after the wake before it, and before its own first commit. */
function spansOf(lane, commits) {
  const latest = [...commits.values()].at(-1);
  let previous = { txid: 0, time: 0 };
  return lane.wakes.map((wake) => {
    const cause = commits.get(wake.cause?.at.txid) ?? previous;
    const time = Math.max(wake.start.time, cause.time, previous.time);
    // Points that are no commit take a txid between two that are.
    const txid = wake.status === "queued" ? Math.max(cause.txid, previous.txid) + 0.01 : wake.start.txid - 0.5;
    const end =
      wake.status === "queued"
        ? { txid: txid + 0.01, time, lead: WITHIN_WAKE }
        : wake.status === "unfinished"
          ? { txid: latest.txid + 0.5, time: latest.time, lead: STILL_GOING }
          : Object.assign(commits.get(wake.end.txid), { lead: WITHIN_WAKE });
    previous = end;
    return [wake, [{ txid, time: Math.min(time, end.time), lead: BEFORE_WAKE }, end]];
  });
}
