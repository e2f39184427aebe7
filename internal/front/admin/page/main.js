// Asks the node for its view every second, and draws it.

import { html, patch, svg } from "./dom.js";
import { bytes, count, latency, span } from "./format.js";
import { moveNotice, partitionSection } from "./partitions.js";
import { firstOf, opened, withCode } from "./parts.js";
import { historyLength, Rates } from "./rates.js";
import { checkpointSection } from "./replicas.js";
import { ringSection } from "./rings.js";
import { subscriberSection } from "./subscribers.js";

const period = 1000, patience = 3000; // milliseconds

const verdicts = {
  healthy: { tone: "good", headline: "All is well" },
  degraded: { tone: "warn", headline: "Working, but needs attention" },
  unavailable: { tone: "bad", headline: "Some requests cannot be served" },
};

// nodeLink names a node's build in its tooltip, and in its text if that is not this node's.
function nodeLink(node, view) {
  const build = node.Version || "an older mrpd", known = node.MaxLevel > 0;
  const attributes = { class: `pill dot ${node.Alive ? "good" : "bad"}` };
  if (known) attributes.title = `${build}, up to feature level ${node.MaxLevel}`;
  const address = `${location.protocol}//${node.HTTPAddr}/`;
  if (node.ID === view.Node) attributes["aria-current"] = "page";
  else if (node.HTTPAddr && URL.canParse(address)) attributes.href = address;
  return html("a", attributes, `node ${node.ID}`, !node.Alive && " down", known && build !== view.Version && ` (${build})`);
}

function masthead(view) {
  const facts = view && [
    view.ClusterID && `cluster ${view.ClusterID.slice(0, 8)}`, view.Level && `feature level ${view.Level}`, view.Version, `up ${span(view.Uptime)}`,
  ];
  return html("header", { class: "masthead" },
    html("img", { src: "page/icon.svg", alt: "" }),
    html("h1", {}, "mrpd", view && html("span", {}, ` node ${view.Node}`)),
    html("p", { class: "quiet" }, facts?.filter(Boolean).join(" · ")),
    html("nav", { class: "live", "aria-label": "Nodes" }, view?.Nodes.map((node) => nodeLink(node, view))));
}

function verdict(view, silence) {
  let { tone, headline } = verdicts[view?.Health] ?? {};
  let lines = view?.Problems;
  if (silence) {
    tone = "bad";
    headline = `${view ? `Node ${view.Node}` : "The node"} is not answering`;
    lines = [view ? `What follows is from ${silence.toLocaleString()}. Another node’s page may say more.` : "This page keeps trying."];
  }
  const fine = "Every node is up, and each of this node’s rings can decide.";
  return html("section", { id: "verdict", class: `card notice ${tone}`, role: "status" },
    html("h2", { class: `dot ${tone}` }, headline),
    lines.length ? list("problems", lines) : html("p", {}, fine));
}

function list(key, lines) {
  const { shown, more } = firstOf(key, lines, 6, (line) => html("li", {}, line));
  return [html("ul", {}, shown), more];
}

function notice({ Headline, Lines, Advice }) {
  return html("div", { class: "card notice" },
    html("h2", { class: "dot" }, Headline), list(Headline, Lines ?? []), html("p", { class: "quiet" }, withCode(Advice)));
}

// sparkline spreads what history there is over the width, and leaves out the unknown.
function sparkline(values) {
  const top = Math.max(...values.filter(Number.isFinite)) || 1;
  const points = values.map((v, i) => [(historyLength * i) / (values.length - 1), 29 - (26 * v) / top])
    .filter((p) => p.every(Number.isFinite));
  return svg("svg", { viewBox: `0 0 ${historyLength} 30`, preserveAspectRatio: "none", "aria-hidden": true },
    points.length > 1 && [
      svg("polygon", { points: [[points[0][0], 30], ...points, [points.at(-1)[0], 30]].join(" ") }),
      svg("polyline", { points: points.join(" ") }),
    ]);
}

function totals(view, rates) {
  const now = rates.now(view.Rings.map((ring) => ring.ID));
  const tile = (key, label, format, title) => html("div", { id: key, class: "card tile", title },
    html("div", { class: "quiet" }, label), html("strong", {}, format(now[key])), sparkline(rates.history.map((h) => h[key])));
  const decided = "Decided in this node’s rings", proposed = "From proposal to decision, for the batches that this node proposed";
  return html("section", { class: "tiles" },
    tile("messages", "Messages/s", count, decided), tile("bytes", "Bytes/s", bytes, decided),
    tile("median", "Median latency", latency, proposed), tile("tail", "99% latency", latency, proposed));
}

const rates = new Rates();
let view = null, heard = new Date(), answering = true, filter = "";

function draw() {
  const silence = answering ? null : heard;
  patch(document.querySelector("main"), html("main", { class: silence ? "stale" : "" },
    masthead(view),
    verdict(view, silence),
    view?.Rings.length > 0 && html("div", { class: "live" },
      html("section", { id: "notices" }, view.Notices.map(notice), view.Moves.map(moveNotice)),
      partitionSection(view, rates),
      subscriberSection(view),
      totals(view, rates),
      ringSection(view, rates, filter),
      checkpointSection(view))));
  document.title = `mrpd${view ? ` node ${view.Node}` : ""}: ${silence ? "not answering" : view.Health}`;
}

async function ask() {
  try {
    const response = await fetch("status.json", { signal: AbortSignal.timeout(patience) });
    const fresh = await response.json();
    for (const name of ["Problems", "Notices", "Moves", "Nodes", "Partitions", "Subscribers", "Rings", "Replicas"]) fresh[name] ??= [];
    return fresh;
  } catch {
    return null;
  }
}

async function poll() {
  const fresh = await ask();
  setTimeout(poll, period);
  answering = fresh !== null;
  if (answering) {
    [view, heard] = [fresh, new Date()];
    rates.add(view);
  }
  draw();
}

document.addEventListener("click", ({ target }) => {
  const key = target.closest(".toggle")?.dataset.key;
  if (!key) return;
  if (!opened.delete(key)) opened.add(key);
  draw();
});

document.addEventListener("input", ({ target }) => {
  filter = target.value.trim().toLowerCase();
  draw();
});

poll();
