// The table of rings. A row opens into the ring's drawing.

import { html } from "./dom.js";
import { bytes, count, latency, unknown, whole } from "./format.js";
import { opened, row, section, table, toggle } from "./parts.js";
import { condition, ringDetail } from "./ring.js";

const few = 20;

const columns = [
  ["ring"], ["purpose", "name"], ["state"], ["coordinator", "number wide"], ["msg/s", "number"], ["latency", "number wide"], ["log", "number wide"],
];

// state has a rank, by which the rings in most trouble come first.
function state(ring) {
  if (ring.Problem) return { rank: 0, tone: "bad", text: "stuck" };
  const ill = ring.Members.filter(condition);
  if (ill.length > 1) return { rank: 1, tone: "warn", text: `${ill.length} nodes out` };
  if (ill.length > 0) return { rank: 1, tone: "warn", text: `node ${ill[0].ID} ${condition(ill[0]).text}` };
  if (ring.Lossy) return { rank: 1, tone: "warn", text: "has had a loss" };
  return ring.Observed ? { rank: 2, tone: "good", text: "deciding" } : { rank: 3, tone: "", text: "elsewhere" };
}

function ringRows(ring, rates) {
  const key = `ring-${ring.ID}`, now = rates.now([ring.ID]), { tone, text } = state(ring);
  return [
    row(columns, { id: key }, [
      toggle(key, ring.ID), ring.Purpose, html("span", { class: `dot ${tone}` }, text), ring.Coordinator || unknown,
      count(now.messages), latency(now.median), ring.Observed ? bytes(ring.Bytes) : unknown,
    ]),
    opened.has(key) && html("tr", { class: "detail" }, html("td", { colspan: columns.length }, ringDetail(ring, rates))),
  ];
}

// ringSection lists the rings whose id is the filter, or whose purpose or state has it.
export function ringSection(view, rates, filter) {
  const matches = (ring) => String(ring.ID) === filter || !/^\d+$/.test(filter) && `${ring.Purpose} ${state(ring).text}`.includes(filter);
  const found = view.Rings.filter(matches).sort((a, b) => state(a).rank - state(b).rank);
  const box = view.Rings.length > few && html("input", { id: "filter", type: "search", placeholder: "Id, purpose or state", "aria-label": "Find a ring" });
  const rest = found.length > few ? `${few} of ${whole(found.length)} rings, those in trouble first. Search for another.` : found.length === 0 && "No ring matches.";
  return section("rings", "Rings", box,
    table(columns, found.slice(0, few).map((ring) => ringRows(ring, rates))),
    rest && html("p", { class: "more quiet" }, rest));
}
