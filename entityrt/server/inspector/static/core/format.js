// Numbers, times and names, as the page writes them.

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 });
const AGES = [
  [86400, "d"],
  [3600, "h"],
  [60, "m"],
];

export const short = (number) => compact.format(number);

export const count = (number, noun, plural = `${noun}s`) =>
  `${number.toLocaleString("en")} ${number === 1 ? noun : plural}`;

export function duration(seconds) {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  const [size, unit] = AGES.find(([size]) => seconds >= size) ?? [1, "s"];
  return `${+(seconds / size).toFixed(1)} ${unit === "m" ? "min" : unit}`;
}

/** A time comes as seconds since 1970, as in the log, or as ISO 8601. */
export const instant = (time) => (typeof time === "string" ? Date.parse(time) / 1000 : time);

export function age(time) {
  const seconds = Date.now() / 1000 - instant(time);
  const [size, unit] = AGES.find(([size]) => seconds >= size) ?? [];
  return size ? `${Math.floor(seconds / size)}${unit}` : "now";
}

export function clock(time, { precise = false } = {}) {
  const date = new Date(instant(time) * 1000);
  const day = date.toDateString() === new Date().toDateString() ? {} : { month: "short", day: "numeric" };
  const fields = { hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" };
  return date.toLocaleString("en", { ...day, ...fields, fractionalSecondDigits: precise ? 3 : undefined });
}

/** How many characters two texts have in common at their starts, and after those, at their ends. */
export function commonEnds(a, b) {
  const shortest = Math.min(a.length, b.length);
  let [start, end] = [0, 0];
  while (start < shortest && a[start] === b[start]) start++;
  while (start + end < shortest && a.at(-1 - end) === b.at(-1 - end)) end++;
  return [start, end];
}

/** Any JSON value on one line. */
export function preview(value, length = 80) {
  const text = typeof value === "string" ? value : (JSON.stringify(value) ?? "");
  return text.length > length ? `${text.slice(0, length - 1).toWellFormed()}…` : text;
}
