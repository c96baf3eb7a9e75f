// Numbers and times for people. Times are on the site's clock, wherever the screen is.

export const UNKNOWN = "–";
export const HOUR_MS = 3600e3;
const DAY_MS = 24 * HOUR_MS;
const site = { zone: null, now: 0, parts: null, currency: null };

export const now = () => site.now;

export function useSite(status) {
  site.now = Date.parse(status.time);
  site.currency = status.currency;
  if (site.zone === status.timezone) return;
  site.zone = status.timezone;
  remembered.clear();
  const digits = { month: "2-digit", day: "2-digit", hour: "2-digit", minute: "2-digit", second: "2-digit" };
  const options = { ...digits, year: "numeric", weekday: "short", hourCycle: "h23" };
  try {
    site.parts = new Intl.DateTimeFormat("en-GB", { ...options, timeZone: site.zone });
  } catch {
    // The browser may be older than the zone's name. Its present offset is the next best.
    site.parts = new Intl.DateTimeFormat("en-GB", { ...options, timeZone: status.time.slice(19) });
  }
}

// A timeline asks for the same few hundred times at every redraw, and formatting them is slow.
const MOST_REMEMBERED = 5000;
const remembered = new Map();

export function local(ms) {
  if (remembered.size > MOST_REMEMBERED) remembered.clear();
  if (!remembered.has(ms)) remembered.set(ms, Object.fromEntries(site.parts.formatToParts(ms).map((part) => [part.type, part.value])));
  return remembered.get(ms);
}

/** As a datetime-local input holds it. */
export function localInput(ms) {
  const { year, month, day, hour, minute } = local(ms);
  return `${year}-${month}-${day}T${hour}:${minute}`;
}

/** "14:05" today, "Tue 14:05" within the week, and otherwise with its date. */
export function when(time) {
  if (!time) return UNKNOWN;
  const ms = typeof time === "number" ? time : Date.parse(time);
  const [date, clock] = localInput(ms).split("T");
  if (localInput(site.now).startsWith(date)) return clock;
  return `${Math.abs(ms - site.now) < 6 * DAY_MS ? local(ms).weekday : date} ${clock}`;
}

export function period(start, end) {
  if (!end) return `from ${when(start)}`;
  const seconds = (Date.parse(end) - Date.parse(start)) / 1000;
  if (seconds < 90) return `${when(start)} for ${span(seconds)}`;
  const sameDay = localInput(Date.parse(start)).slice(0, 10) === localInput(Date.parse(end)).slice(0, 10);
  return `${when(start)} to ${sameDay ? when(end).slice(-5) : when(end)}`;
}

export const firstDay = (time) => localInput(typeof time === "number" ? time : Date.parse(time)).slice(0, 10);
export const lastDay = (end) => firstDay(Date.parse(end) - 1);

/** "3 Jan 2027", or "1 to 31 Jan 2027". */
export function days(start, end) {
  const dates = new Intl.DateTimeFormat("en-GB", { dateStyle: "medium", timeZone: "UTC" });
  return dates.formatRange(Date.parse(firstDay(start)), Date.parse(lastDay(end))).replace(/\s*–\s*/, " to ");
}

/** The id of a flight holds its date, and that of its duty the kind of vehicle too, which people know. */
export const dutyName = (id) => id.replace(/-\d{4}-\d\d-\d\d(\/.*)?$/, "");

/** One of the gateway's sentences, with each such duty called by its flight. */
export const spoken = (text) => text?.replace(/-\d{4}-\d\d-\d\d\/\S+?\.\d+/g, "");

export function span(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

export function number(value, digits = 0) {
  if (value === null || value === undefined) return UNKNOWN;
  const options = { minimumFractionDigits: digits, maximumFractionDigits: digits };
  return (Number(value.toFixed(digits)) || 0).toLocaleString(undefined, options).replace("-", "−");
}

export const kw = (value) => (value === null ? UNKNOWN : `${number(value)} kW`);
export const percent = (share) => (share === null ? UNKNOWN : `${Math.round(100 * share)}%`);
export const count = (n, one, many = `${one}s`) => `${number(n)} ${n === 1 ? one : many}`;
export const metered = (share) => `${share > 0 && share < 0.01 ? "under 1%" : percent(Math.floor(100 * share + 0.05) / 100)} metered`;
export const words = (name) => name.replaceAll("_", " ");

export function cash(amount, digits = Math.abs(amount) < 100 ? 2 : 0) {
  const { currency } = site;
  if (amount === null) return UNKNOWN;
  try {
    const options = { minimumFractionDigits: digits, maximumFractionDigits: digits };
    return (Number(amount.toFixed(digits)) || 0).toLocaleString(undefined, { style: "currency", currency, ...options }).replace("-", "−");
  } catch {
    return `${number(amount, digits)} ${currency}`;
  }
}
