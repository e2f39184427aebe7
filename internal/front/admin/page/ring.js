// One ring in detail: its drawing, its members and its figures.

import { html, svg } from "./dom.js";
import { bytes, latency, unknown, whole } from "./format.js";

const radius = 42;
const point = (angle) => [radius * Math.sin(angle), -radius * Math.cos(angle)];

// seating orders the members clockwise along the route. Those that it leaves out
// sit by their ids, so that nobody moves when a node fails.
function seating(members, route) {
  const first = route.indexOf(Math.min(...route));
  const seats = [...route.slice(first), ...route.slice(0, first)];
  members.forEach(({ ID }, i) => {
    if (!seats.includes(ID)) seats.splice(i === 0 ? 0 : seats.indexOf(members[i - 1].ID) + 1, 0, ID);
  });
  return seats;
}

// hop draws an arrow from one seat to another: along the ring to a neighbour, and
// straight across it past a member that is left out.
function hop(from, to, seats, size) {
  const step = (2 * Math.PI) / seats, gap = size + 3;
  let line, tip, heading;
  if ((from + 1) % seats === to) {
    const end = (from + 1) * step - gap / radius;
    tip = point(end);
    heading = end - 0.08;
    line = `M${point(from * step + gap / radius)} A${radius},${radius} 0 0 1 ${tip}`;
  } else {
    const a = point(from * step), b = point(to * step);
    heading = Math.atan2(b[1] - a[1], b[0] - a[0]);
    const along = ([x, y], d) => [x + d * Math.cos(heading), y + d * Math.sin(heading)];
    tip = along(b, -gap);
    line = `M${along(a, gap)} L${tip}`;
  }
  const place = `translate(${tip}) rotate(${(heading * 180) / Math.PI}) scale(${size / 15})`;
  return svg("g", { class: "hop" }, svg("path", { d: line }), svg("path", { d: "M-5,-4 L0,0 L-5,4", transform: place }));
}

function roles(member) {
  return ["Proposer", "Acceptor", "Learner"].filter((role) => member[role]).join(", ").toLowerCase();
}

function drawing(ring) {
  const ids = ring.Members.map((member) => member.ID);
  const route = ring.Problem ? [] : (ring.Route ?? []).filter((id) => ids.includes(id));
  const seats = seating(ring.Members, route);
  const size = Math.min(15, 66 / seats.length);
  const hops = route.length < 2 ? [] : route.map((id, i) =>
    hop(seats.indexOf(id), seats.indexOf(route[(i + 1) % route.length]), seats.length, size));
  const nodes = ring.Members.map((member) => {
    const classes = ["seat", member.Acceptor && "acceptor", member.ID === ring.Coordinator && "coordinator", condition(member)?.tone];
    const label = String(member.ID);
    return svg("g", {
      class: classes.filter(Boolean).join(" "),
      transform: `translate(${point((2 * Math.PI * seats.indexOf(member.ID)) / seats.length)})`,
    },
    svg("title", {}, `node ${label}: ${roles(member)}`),
    svg("rect", { x: -size, y: -size, width: 2 * size, height: 2 * size, rx: member.Acceptor ? size : size / 4 }),
    svg("text", { dy: "0.35em", "font-size": size * Math.min(0.9, 2.6 / label.length) }, label));
  });
  const summary = route.length ? `Route ${route.join(", ")}; coordinator ${ring.Coordinator}` : "No route is known";
  return svg("svg", { viewBox: "-60 -60 120 120", role: "img", "aria-label": summary },
    svg("circle", { class: "track", r: radius }), hops, nodes);
}

export function condition(member) {
  if (!member.Up) return { text: "down", tone: "bad" };
  if (member.Rebuilding) return { text: "rebuilding", tone: "warn" };
  if (member.Stalled) return { text: "stalled", tone: "warn" };
  return null;
}

function memberRow(ring, member) {
  const trouble = condition(member);
  return html("tr", {},
    html("td", { class: member.ID === ring.Coordinator ? "leads" : "" }, member.ID),
    html("td", { class: "roles", title: roles(member) },
      ["Proposer", "Acceptor", "Learner"].map((role) => html("span", {}, member[role] ? role[0] : "·"))),
    html("td", { class: `number ${trouble?.tone ?? ""}` }, trouble?.text ?? (ring.Observed ? whole(member.Lag) : unknown)));
}

const figure = (label, value) => html("div", {}, html("dt", {}, label), html("dd", {}, value));

function figures(ring, rates) {
  if (!ring.Observed) return html("p", { class: "note" }, "This node is not a member. A member’s page has the figures.");
  const now = rates.now([ring.ID]);
  return html("dl", {},
    figure("storage", ring.Storage), figure("log", `${bytes(ring.Bytes)}, ${whole(ring.Kept)} messages`),
    figure("decided in all", `${whole(ring.Seq)} messages`), figure("bytes/s", bytes(now.bytes)),
    figure("latency", `${latency(now.median)} median, ${latency(now.tail)} for 99%`));
}

function legend() {
  const key = (kind, text) => html("span", { class: `key ${kind}` }, text);
  return html("p", { class: "legend quiet" },
    key("coordinator", "coordinator"), key("acceptor", "acceptor"), key("other", "other member"),
    html("span", {}, "→ route of values"), html("span", {}, "P A L: proposer, acceptor, learner"), html("span", {}, "lag in instances"));
}

export function ringDetail(ring, rates) {
  return html("article", { class: "ring" },
    html("div", { class: "members" },
      drawing(ring),
      html("table", {},
        html("tr", {}, html("th", {}, "node"), html("th", {}, "roles"), html("th", { class: "number" }, "lag")),
        ring.Members.map((member) => memberRow(ring, member)))),
    figures(ring, rates),
    ring.Problem !== "" && html("p", { class: "note bad" }, ring.Problem),
    ring.Lossy && html("p", { class: "note warn" }, "It once went on without a majority’s data: messages may have been lost."),
    legend());
}
