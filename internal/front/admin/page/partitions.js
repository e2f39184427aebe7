// The table of the cluster's partitions: what each holds, its load and its replicas. And keys that move between them.

import { html } from "./dom.js";
import { bytes, count, unknown, whole } from "./format.js";
import { firstOf, row, section, table } from "./parts.js";

const tones = { "": "good", serving: "good", recovering: "warn", replaying: "warn", waiting: "bad", stopped: "bad", down: "bad" };
const nearlyFull = 0.9;

const columns = [
  ["partition", "name"], ["keys", "number"], ["size", "number"], ["share", "number wide"],
  ["writes/s", "number"], ["reads/s", "number"], ["replicas", "wide"],
];

const isWell = (replica) => tones[replica.State] === "good";

const replica = (r) =>
  html("span", { class: `replica dot ${tones[r.State]}`, title: `node ${r.ID} ${r.State || "is up"}` }, r.ID, !isWell(r) && ` ${r.State}`);

function size({ Bytes, Quota }) {
  if (!Quota) return bytes(Bytes);
  const tone = Bytes >= nearlyFull * Quota ? "full bad" : "quiet";
  return [bytes(Bytes), " ", html("small", { class: tone, title: `The quota is ${bytes(Quota)}` }, `${Math.floor((100 * Bytes) / Quota)}% full`)];
}

const percent = (share) => (Number.isFinite(share) ? `${(100 * share).toFixed(1)}%` : unknown);

function partitionRow(p, rates) {
  const load = rates.load(p.Name), ill = p.Replicas.filter((r) => !isWell(r));
  return row(columns, {}, [
    [p.Name, html("div", { class: "narrow" }, ill.map(replica))],
    p.Usage ? whole(p.Usage.Keys) : unknown, p.Usage ? size(p.Usage) : unknown, percent(p.Usage?.Share),
    count(load.writes), count(load.reads), p.Replicas.map(replica),
  ]);
}

// With no estimate of the rest, the bar only says that work goes on, so a move that is held up has none.
export function moveNotice({ Service, Part, Moved, Left, Problem }) {
  const tone = Problem ? "warn" : "", total = Moved + Left;
  return html("div", { class: `card notice move ${tone}` },
    html("h2", { class: `dot ${tone}` }, `Keys of ${Service} ${Problem ? "cannot move" : "are moving"}`),
    (Left > 0 || !Problem) && html("progress", { "aria-label": "Bytes copied", ...(Left > 0 && { max: total, value: Moved }) }),
    html("p", {}, `${bytes(Moved)} copied`, Left > 0 && `, about ${bytes(Left)} left`,
      Part && `; ${Problem ? "held up" : "now"} from partition ${Part.Source} to ${Part.Destination}`),
    Problem && html("p", {}, Problem));
}

export function partitionSection(view, rates) {
  const rank = (p) => (p.Replicas.every(isWell) ? 2 : 0) + (p.Usage ? 0 : 1); // trouble first, and then the store
  const { shown, more } = firstOf("partitions", view.Partitions.toSorted((a, b) => rank(a) - rank(b)), 16, (p) => partitionRow(p, rates));
  return section("partitions", "Partitions", html("p", { class: "quiet" }, "Load is that of this node’s replica"),
    shown.length > 0 && table(columns, shown), more);
}
