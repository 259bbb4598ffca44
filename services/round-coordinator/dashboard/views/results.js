// A study's results, newest first: each one's plot, table and notes.

import { Feed, get } from "../api.js";
import { tableExportButton } from "../csv.js";
import { button, card, empty, h, live } from "../dom.js";
import { bars } from "../plots/bars.js";
import { cells, heatmap } from "../plots/cells.js";
import { intervals } from "../plots/intervals.js";
import { steps } from "../plots/steps.js";

const PAGE = 20;
/** Each gives null for a table that it cannot draw. */
const PLOTS = new Map(Object.entries({ bars, intervals, steps }));

function body(result) {
  const { title, plot, rows } = result;
  if (!rows.length) return empty("No rows", "No row matched, or the threshold left them all out.");
  if (plot === "heatmap") return heatmap(title, result);
  const drawing = PLOTS.get(plot)?.(result);
  if (!drawing) return cells(title, result);
  const attributes = { role: "group", "aria-label": `Plot of ${title}`, tabindex: 0, "data-key": `plot ${title}` };
  return h("div.beside", {}, h("div.plot", attributes, drawing), cells(title, result));
}

function resultCard(result, study) {
  const { title, columns, rows } = result;
  const hasGaps = rows.some((row) => row.includes(null));
  const notes = [...result.notes, ...(hasGaps ? ["A dash is a figure that was left out, or that is undefined."] : [])];
  return card(
    title,
    h("div.result", {}, body(result), notes.length > 0 && h("ul.notes", {}, notes.map((note) => h("li", {}, note)))),
    tableExportButton(`${study.slice(0, 40)}-${title.slice(0, 60)}.csv`, [columns, ...rows], title),
  );
}

export function results(path, campaign) {
  const element = h("div.stack", {});
  let [wanted, seen, cards] = [PAGE, null, new Map()];

  const show = live(element, (items, hasMore) => {
    if (!items.length) return card("Results", empty("No results yet", "Each appears here once the analyst has worked it out."));
    // A result that has not changed keeps its card, which may be large.
    cards = new Map(items.map((it) => {
      const text = JSON.stringify(it);
      return [text, cards.get(text) ?? resultCard(it, campaign().spec.name)];
    }));
    return [...cards.values(), hasMore && h("div.older", {}, button("Show older results", () => load((wanted += PAGE))))];
  });

  /** Starts afresh, since a result that is replaced moves to the front. */
  async function load(count) {
    const feed = new Feed(`${path}/results`, "title", PAGE);
    await feed.refresh();
    while (feed.next && feed.items.length < count) await feed.loadMore();
    if (count === wanted) show(feed.items, feed.next !== null);
    else seen = null;
  }

  return {
    element,
    /** Any change shows in the newest result or in its cursor, so only that is polled. */
    async refresh() {
      const newest = JSON.stringify(await get(`${path}/results?limit=1&newest_first=true`));
      if (newest === seen) return;
      seen = newest;
      await load(wanted).catch((error) => {
        seen = null;
        throw error;
      });
    },
  };
}
