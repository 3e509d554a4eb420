// A series is {times, values}, with times in seconds and rising. A null value is a gap.

export const NO_SERIES = { times: [], values: [] };

/** As the history stores it: closed is 0 and open is 1. */
export function settingNumber(setting) {
  return { open: 1, closed: 0 }[setting] ?? setting;
}

/** The value that holds at `time` or, with `sloped`, the one between its neighbours. Null outside the series. */
export function valueAt({ times, values }, time, sloped = false) {
  if (!(time >= times[0] && time <= times.at(-1))) return null;
  const k = times.findLastIndex((each) => each <= time);
  const [before, after] = [values[k] ?? null, values[k + 1] ?? null];
  if (!sloped || before === null || after === null) return before;
  return before + ((after - before) * (time - times[k])) / (times[k + 1] - times[k]);
}

/** The part from `start` to `end`, with a point at each. Unless it is `sloped`, the last value holds until `end`. */
export function between(series, start, end, sloped = false) {
  if (!series.times.length || start >= end) return NO_SERIES;
  const inner = series.times.flatMap((time, k) => (time > start && time < end ? [k] : []));
  const edge = (time) => (time > series.times.at(-1) && !sloped ? series.values.at(-1) : valueAt(series, time, sloped));
  return {
    times: [start, ...inner.map((k) => series.times[k]), end],
    values: [edge(start), ...inner.map((k) => series.values[k]), edge(end)],
  };
}

/** With a gap wherever nothing was recorded for more than `longest` seconds before the next point, or `now`. */
export function withGaps({ times, values }, longest, now) {
  const gapped = { times: [], values: [] };
  times.forEach((time, k) => {
    gapped.times.push(time);
    gapped.values.push(values[k]);
    if ((times[k + 1] ?? now) - time > longest) {
      gapped.times.push(time + 1);
      gapped.values.push(null);
    }
  });
  return gapped;
}

export function mapped({ times, values }, change) {
  return { times, values: values.map((value) => (value === null ? null : change(value))) };
}

/** The [start, end] of each stretch in which the value is above `least`. */
export function spells({ times, values }, least = 0) {
  const found = [];
  for (let k = 0; k + 1 < times.length; k++) {
    if (!(values[k] > least)) continue;
    if (found.at(-1)?.[1] === times[k]) found.at(-1)[1] = times[k + 1];
    else found.push([times[k], times[k + 1]]);
  }
  return found;
}
