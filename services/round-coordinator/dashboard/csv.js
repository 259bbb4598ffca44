// Exports for spreadsheets.

import { all } from "./api.js";
import { button, saveFile } from "./dom.js";

/** A spreadsheet that expects another separator also starts a cell after a semicolon or a tab. */
const FORMULA = /(?<=^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])|^(?=[\t\r\n])/g;

function field(value) {
  if (typeof value === "number") return String(value);
  // A spreadsheet runs text that starts like a formula, unless an apostrophe comes first.
  const text = String(value ?? "").replace(FORMULA, "'");
  return `"${text.replaceAll('"', '""')}"`;
}

function save(fileName, rows) {
  const lines = rows.map((row) => `${row.map(field).join(",")}\r\n`);
  // Without the mark, Excel reads UTF-8 as a legacy code page.
  saveFile(fileName, new Blob(["\ufeff", ...lines], { type: "text/csv" }));
}

/** `subject` tells a page's buttons apart, for a screen reader. */
const named = (subject) => subject && { key: `export ${subject}`, name: `Export CSV of ${subject}` };

/** `columns` maps the whole list to pairs of a title and a function from an item to its value. */
export function exportButton(fileName, path, columns, subject) {
  const action = async () => {
    const items = await all(path);
    const pairs = columns(items);
    save(fileName(), [pairs.map(([title]) => title), ...items.map((item) => pairs.map(([, value]) => value(item)))]);
  };
  return button("Export CSV", action, named(subject));
}

export const tableExportButton = (fileName, rows, subject) => button("Export CSV", () => save(fileName, rows), named(subject));
