// The table of this node's replicas.

import { html } from "./dom.js";
import { bytes, span, unknown, whole } from "./format.js";

const tones = { serving: "good", recovering: "warn", replaying: "warn", waiting: "bad", stopped: "bad", down: "bad" };
const state = (name, label = name) => html("span", { class: `dot ${tones[name]}` }, label);
const lines = (items) => items.map((item) => html("div", {}, item));
const slot = (text) => (text === "0" ? unknown : whole(text));

function checkpoint(replica) {
  if (!replica.Hash) return html("span", { class: "quiet" }, "none yet");
  return lines([
    `${span(replica.Age)} old, ${bytes(replica.Bytes)}${replica.Pending ? "" : ", current"}`,
    html("code", { class: "quiet", title: "Hash of the state" }, replica.Hash),
  ]);
}

function peer({ ID, Up, State }) {
  const name = Up ? State : "down";
  return state(name, `node ${ID} ${name}`);
}

function row(replica) {
  const rings = replica.Rings ?? [];
  return html("tr", {},
    html("th", { scope: "row" }, `${replica.Service} partition ${replica.Partition}`),
    html("td", {}, state(replica.Troubled && replica.State === "serving" ? "waiting" : replica.State)),
    html("td", {}, lines((replica.Peers ?? []).map(peer))),
    html("td", {}, checkpoint(replica)),
    html("td", { class: "number" }, lines(rings.map((r) => r.Ring))),
    html("td", { class: "number" }, lines(rings.map((r) => slot(r.Checkpoint)))),
    html("td", { class: "number" }, lines(rings.map((r) => slot(r.Trimmed)))));
}

export function replicaTable(replicas) {
  return html("div", { class: "card replicas", tabindex: 0 },
    html("table", {},
      html("tr", {},
        ["partition", "state", "other replicas", "checkpoint"].map((name) => html("th", {}, name)),
        ["ring", "checkpoint’s slot", "trimmed through"].map((name) => html("th", { class: "number" }, name))),
      replicas.map(row)));
}
