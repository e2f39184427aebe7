// Numbers as people read them. What is not known is a dash.

export const unknown = "–";

const rounded = (n) => String(n >= 100 ? Math.round(n) : Number(n.toPrecision(n >= 1 ? 3 : 1)));

function scaled(n, step, units) {
  if (!Number.isFinite(n)) return unknown;
  let i = 0;
  for (; n >= 999.5 && i < units.length - 1; i++) n /= step;
  return rounded(i === 0 && n >= 10 ? Math.round(n) : n) + units[i];
}

export const whole = (n) => BigInt(n).toLocaleString("en");
export const count = (n) => scaled(n, 1000, ["", "k", "M", "G"]);
export const bytes = (n) => scaled(n, 1024, [" B", " KiB", " MiB", " GiB", " TiB"]);

export function latency(seconds) {
  if (!Number.isFinite(seconds)) return unknown;
  const short = (n) => Number(n.toPrecision(2));
  return seconds < 1 ? `${short(seconds * 1000)} ms` : `${short(seconds)} s`;
}

export function span(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}
