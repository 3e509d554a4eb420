// Numbers with their units, and times on the site's clocks, wherever the browser is.

export const HOUR = 3600;
export const DAY = 24 * HOUR;
export const UNKNOWN = "–";

// By a sensor's quantity or an actuator's kind: the unit shown, how many make one in SI, and the decimals.
export const UNITS = {
  level: { unit: "m", scale: 1, decimals: 2 },
  pressure: { unit: "m", scale: 1, decimals: 1 },
  "pressure-drop": { unit: "m", scale: 1, decimals: 1 },
  head: { unit: "m", scale: 1, decimals: 1 },
  flow: { unit: "L/s", scale: 1000, decimals: 1 },
  speed: { unit: "%", scale: 100, decimals: 0 },
  opening: { unit: "%", scale: 100, decimals: 0 },
  power: { unit: "kW", scale: 1, decimals: 1 },
  price: { unit: "per kWh", scale: 1, decimals: 3 },
  status: { unit: "", scale: 1, decimals: 0 },
};

const WEEKDAYS = ["Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"];
const MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
const numberFormats = [];
let siteClock;

export function useTimezone(timeZone) {
  siteClock = new Intl.DateTimeFormat("en-US", { timeZone, timeZoneName: "longOffset" });
}

export function seconds(iso) {
  return Date.parse(iso) / 1000;
}

export function isoTime(time) {
  return new Date(1000 * time).toISOString();
}

/** What the site's clocks show at `time`, in seconds as if they were on UTC. */
export function localSeconds(time) {
  const [, sign, hours, minutes] = /GMT([+−-])(\d\d):(\d\d)/.exec(siteClock.format(1000 * time)) ?? [0, "+", 0, 0];
  return time + (sign === "+" ? 1 : -1) * (hours * HOUR + minutes * 60);
}

/** The value of a `datetime-local` field, which the API reads as the site's time. */
export function fieldTime(time) {
  return isoTime(localSeconds(time)).slice(0, 16);
}

export function clock(time, withSeconds = false) {
  return isoTime(localSeconds(time)).slice(11, withSeconds ? 19 : 16);
}

export function weekday(time) {
  return WEEKDAYS[new Date(1000 * localSeconds(time)).getUTCDay()];
}

export function date(time) {
  const local = new Date(1000 * localSeconds(time));
  return `${weekday(time)} ${local.getUTCDate()} ${MONTHS[local.getUTCMonth()]}`;
}

/** The time of day, with as much of the date as is needed at `now`. */
export function when(time, now, withSeconds = false) {
  const days = Math.abs(Math.floor(localSeconds(time) / DAY) - Math.floor(localSeconds(now) / DAY));
  const year = days > 180 ? ` ${fieldTime(time).slice(0, 4)}` : "";
  return `${days === 0 ? "" : days < 4 ? `${weekday(time)} ` : `${date(time)}${year} `}${clock(time, withSeconds)}`;
}

export function span(length) {
  if (length < 59.5) return `${Math.round(length)} s`;
  const minutes = Math.round(length / 60);
  if (minutes < 60) return `${minutes} min`;
  if (length >= 3 * DAY) return `${Math.round(length / DAY)} days`;
  return `${Math.floor(minutes / 60)} h${minutes % 60 ? ` ${minutes % 60} min` : ""}`;
}

/** Without `decimals`, as many as suit a cost of that size. */
export function figure(value, decimals = Math.abs(value) >= 1000 ? 0 : Math.abs(value) >= 100 ? 1 : 2) {
  if (!Number.isFinite(value)) return UNKNOWN;
  const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  numberFormats[decimals] ??= new Intl.NumberFormat("en-GB", digits);
  return numberFormats[decimals].format(Number(value.toFixed(decimals)) + 0).replace("-", "−");
}

export function signed(text) {
  return /^[\d.,]*[1-9]/.test(text) ? `+${text}` : text;
}

export function percent(value, decimals = 1) {
  return Number.isFinite(value) ? `${figure(value, decimals)}%` : UNKNOWN;
}

/** An SI value of a quantity, in the unit that operators use. */
export function amount(value, quantity) {
  if (!Number.isFinite(value)) return UNKNOWN;
  if (quantity === "status") return value >= 0.5 ? "On" : "Off";
  const { unit, scale, decimals } = UNITS[quantity];
  return `${figure(value * scale, decimals)}${unit === "%" ? "" : " "}${unit}`;
}

export function settingWords(actuator, setting) {
  if (setting === null || setting === undefined) return UNKNOWN;
  if (setting === "closed" || (setting === 0 && actuator.pump)) return actuator.pump ? "Stopped" : "Closed";
  if (setting === "open" || actuator.kind === "on-off") return actuator.pump ? "Running" : "Open";
  return `${amount(setting, actuator.kind)}${{ speed: " speed", opening: " open" }[actuator.kind] ?? ""}`;
}

/** "Pump 10", but not "Pump PUMP-10". */
export function named(kind, id) {
  return id.toLowerCase().startsWith(kind.toLowerCase()) ? id : `${kind} ${id}`;
}

export function actuatorName({ link, pump }) {
  return named(pump ? "Pump" : "Valve", link);
}

export function capital(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

export function counted(count, noun) {
  return `${figure(count, 0)} ${noun}${count === 1 ? "" : "s"}`;
}
