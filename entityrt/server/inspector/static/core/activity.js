// What the parts of a source's page share: its lanes, and the moment that the user has moved to.

import { summariesOf } from "./directory.js";
import { memoized } from "./frames.js";
import { adjust, place, scaleOf } from "./place.js";
import { query } from "./queries.js";
import { isDb, isWithin } from "./sources.js";

const txid = (text) => (/^\d{1,15}$/.test(text ?? "") ? Number(text) : null);

/** The lanes of the last drawing. The timeline's query must name the streams that it depends on before it has data. */
let streams = new Set();
/** The txid to which the user last moved the slider. */
let sliderAt = null;

export function moveSlider(at) {
  sliderAt = at;
  adjust({ at });
}

/** Load the part of the history that surrounds a commit. */
export const loadAround = (at) => adjust({ at, around: at, until: null });

export function activityOf(source) {
  const around = txid(place.around);
  const concerns = (stream) => isWithin(stream, source) || streams.has(stream);
  const question = { source, until: txid(place.until), around, scale: scaleOf("lanes") };
  const timeline = query(`timeline ${source}`, "timeline", question, concerns);
  const until = question.until ?? (around === null ? null : (timeline.data?.until ?? null));
  const activity = { source, timeline, until, ...indexed(source, timeline.data) };
  const at = txid(place.at) ?? until;
  // A link may name a commit that is older than those which were loaded.
  const isTooOld = txid(place.at) !== null && at <= activity.earlier && activity.earlier > 0;
  if (timeline.current && isTooOld && at !== sliderAt && at !== around) loadAround(at);
  /** How many of the changes have been made by then. */
  const position = activity.changes.findLastIndex((change) => at === null || change.at.txid <= at) + 1;
  streams = activity.streams;
  const summaries = summariesOf(`lanes ${source}`, [...streams]);
  return { ...activity, summaries, at, position, change: activity.changes[position - 1] };
}

const indexed = memoized((source, timeline) => {
  const lanes = timeline?.lanes ?? [];
  const tabled = lanes.filter((lane) => lane.source === source || isDb(lane.source));
  const changes = new Map(tabled.flatMap((lane) => lane.changes.map((change) => [change.at.txid, change])));
  const wakes = lanes.flatMap((lane) => lane.wakes.map((wake) => ({ ...wake, entity: lane.source })));
  return {
    lanes,
    streams: new Set(lanes.map((lane) => lane.source)),
    /** The sources whose collections the page shows. */
    tabled: tabled.map((lane) => lane.source),
    hiddenBelow: timeline?.hidden_below ?? 0,
    hiddenNeighbours: timeline?.hidden_neighbours ?? [],
    /** The txid up to which changes to those collections were not loaded, and the changes that were. */
    earlier: Math.max(0, ...tabled.map((lane) => lane.earlier ?? 0)),
    changes: [...changes.values()].sort((a, b) => a.at.txid - b.at.txid),
    wakes: wakes.filter((wake) => wake.status !== "queued").sort((a, b) => a.end.txid - b.end.txid),
  };
});

/** The parameters that choose a wake. */
export const wakePlace = (entity, wake) => ({ tab: "wake", wake, entity: entity === place.source ? null : entity });

export const isChosen = (entity, wake) => place.wake === wake && (place.entity ?? place.source) === entity;
