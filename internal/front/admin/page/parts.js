// What the page's sections share: headings, tables, and parts that open on demand.

import { html } from "./dom.js";
import { whole } from "./format.js";

// opened holds the keys of the parts that the reader has opened. main.js keeps it.
export const opened = new Set();

export const toggle = (key, ...label) =>
  html("button", { type: "button", class: "toggle", "data-key": key, "aria-expanded": opened.has(key) }, label);

// firstOf draws the first few items, or all once the reader asks. more is the button for that, or false.
export function firstOf(key, items, few, draw) {
  const all = opened.has(key);
  return {
    shown: (all ? items : items.slice(0, few)).map(draw),
    more: items.length > few && html("p", { class: "more" }, toggle(key, all ? `Show only ${few}` : `Show all ${whole(items.length)}`)),
  };
}

// section is always there, though hidden while it is empty, so that an update moves no other.
export function section(id, title, aside, ...body) {
  const empty = !body.flat().some(Boolean);
  return html("section", empty ? { id, hidden: "" } : { id },
    html("header", { class: "heading" }, html("h2", {}, title), aside), body);
}

// table takes columns as [name, class], and rows of cells. A "wide" column is left out on a narrow screen.
export function table(columns, rows) {
  return html("div", { class: "card list" },
    html("table", {},
      html("tr", {}, columns.map(([name, style = ""]) => html("th", { class: style }, name))),
      rows));
}

export const row = (columns, attributes, cells) =>
  html("tr", attributes, cells.map((cell, i) => html("td", { class: columns[i][1] ?? "" }, cell)));

// withCode sets what is in backquotes as code.
export const withCode = (text) => text.split("`").map((part, i) => (i % 2 ? html("code", {}, part) : part));
