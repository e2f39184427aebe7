// The table of named subscribers, with their backlogs.

import { html } from "./dom.js";
import { span, unknown, whole } from "./format.js";
import { firstOf, row, section, table } from "./parts.js";

const columns = [["subscriber", "name"], ["group", "number"], ["backlog", "number"], ["oldest", "number"], ["retention", "number"]];
const nearlyLost = 0.75;

function retention({ Lost, RetentionUsed }) {
  if (Lost) return html("span", { class: "full bad" }, "lost some");
  return html("span", { class: RetentionUsed >= nearlyLost ? "full warn" : "" }, `${Math.floor(100 * RetentionUsed)}% used`);
}

function subscriberRow(s) {
  const backlog = s.Measured ? [whole(s.Messages), s.Messages > 0 ? span(s.Age / 1e9) : unknown, retention(s)] : [unknown, unknown, unknown];
  return row(columns, {}, [html("bdi", {}, s.Name), s.Group, ...backlog]);
}

export function subscriberSection(view) {
  const { shown, more } = firstOf("subscribers", view.Subscribers, 8, subscriberRow);
  const beyond = view.MoreSubscribers > 0 && html("p", { class: "quiet" }, `${whole(view.MoreSubscribers)} more are not listed`);
  return section("subscribers", "Subscribers", beyond, shown.length > 0 && table(columns, shown), more);
}
