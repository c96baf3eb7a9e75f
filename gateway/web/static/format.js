// Numbers and times for people. Times are on the site's clock, wherever the screen is.

export const UNKNOWN = "–";
const DAY_MS = 86400e3;
const site = { zone: null, now: 0, parts: null };

export function useSite(status) {
  site.now = Date.parse(status.time);
  if (site.zone === status.timezone) return;
  site.zone = status.timezone;
  const digits = { month: "2-digit", day: "2-digit", hour: "2-digit", minute: "2-digit" };
  const options = { ...digits, year: "numeric", weekday: "short", hourCycle: "h23" };
  try {
    site.parts = new Intl.DateTimeFormat("en-GB", { ...options, timeZone: site.zone });
  } catch {
    // The browser may be older than the zone's name. Its present offset is the next best.
    site.parts = new Intl.DateTimeFormat("en-GB", { ...options, timeZone: status.time.slice(19) });
  }
}

export const local = (ms) =>
  Object.fromEntries(site.parts.formatToParts(ms).map((part) => [part.type, part.value]));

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

/** The id of a flight's duty also holds its date and the kind of vehicle, which people know. */
export const dutyName = (id) => id.replace(/-\d{4}-\d\d-\d\d\/.*/, "");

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
export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;
export const words = (name) => name.replaceAll("_", " ");

export function cash(amount, currency, digits = Math.abs(amount) < 100 ? 2 : 0) {
  if (amount === null) return UNKNOWN;
  try {
    const options = { minimumFractionDigits: digits, maximumFractionDigits: digits };
    return amount.toLocaleString(undefined, { style: "currency", currency, ...options }).replace("-", "−");
  } catch {
    return `${number(amount, digits)} ${currency}`;
  }
}
