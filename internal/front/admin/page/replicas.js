// The checkpoints of this node's replicas, which open on demand.

import { html } from "./dom.js";
import { bytes, span, unknown, whole } from "./format.js";
import { opened, row, section, table, toggle } from "./parts.js";

const lines = (items) => items.map((item) => html("div", {}, item));
const slot = (text) => (text === "0" ? unknown : whole(text));

const columns = [["partition"], ["checkpoint"], ["ring", "number"], ["checkpoint’s slot", "number"], ["trimmed through", "number"]];

function checkpoint(replica) {
  if (!replica.Hash) return html("span", { class: "quiet" }, "none yet");
  return lines([
    `${span(replica.Age)} old, ${bytes(replica.Bytes)}${replica.Pending ? "" : ", current"}`,
    html("code", { class: "quiet", title: "Hash of the state" }, replica.Hash),
  ]);
}

function replicaRow(replica) {
  const rings = replica.Rings ?? [];
  return row(columns, {}, [
    replica.Name, checkpoint(replica),
    lines(rings.map((r) => r.Ring)), lines(rings.map((r) => slot(r.Checkpoint))), lines(rings.map((r) => slot(r.Trimmed))),
  ]);
}

export const checkpointSection = ({ Replicas }) =>
  section("checkpoints", toggle("checkpoints", "Checkpoints on this node"), false,
    Replicas.length > 0 && html("div", {}, opened.has("checkpoints") && table(columns, Replicas.map(replicaRow))));
