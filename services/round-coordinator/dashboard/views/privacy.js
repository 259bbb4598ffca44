// What a private campaign has spent, and what its terms cost in noise.

import { card, h, live, pairs } from "../dom.js";
import { count, figure } from "../format.js";

function figures({ privacy: terms }, { epsilon, attempts, cost }) {
  return [
    pairs("dl.terms", [
      ["ε so far", `${figure(epsilon)} of ${figure(terms.epsilon)}`],
      ["δ", figure(terms.delta)],
      ["Unit", terms.unit],
      ["Attempts used", `${count(attempts)} of ${count(terms.max_rounds)}`],
      ["Noise multiplier", figure(cost.noise_multiplier)],
      [`Noise with ${count(cost.sites)} sites`, `${figure(cost.excess)} times a curator's`],
      ["ε if all other sites collude", figure(cost.epsilon_alone)],
    ]),
    h("p.note", {}, "This is the server's count, for the site that it has drawn most often. Each site's own ledger is what holds."),
  ];
}

/** `activity` gives the campaign's activity as it now is. */
export function privacy(campaign, activity) {
  const place = h("div", {});
  const show = live(place, figures);
  return { element: card("Differential privacy", place), update: () => show(campaign().spec, activity().privacy) };
}
