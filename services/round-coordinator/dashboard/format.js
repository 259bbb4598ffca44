// Values, for people.

import { h } from "./dom.js";

export const count = (number) => number.toLocaleString("en-GB");

export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export function figure(number) {
  const size = Math.abs(number);
  if (size !== 0 && (size < 1e-3 || size >= 1e6)) return number.toExponential(2);
  return number.toLocaleString("en-GB", { maximumSignificantDigits: 4 });
}

/** A count keeps all its digits. */
export const exact = (number) => (Number.isSafeInteger(number) ? count(number || 0) : figure(number));

/** A cell of a study's result: text, a number or null. */
export const cellText = (cell) => (typeof cell === "number" ? exact(cell) : (cell ?? "–"));

export function bytes(number) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(number, 1)) / 3));
  return `${Number((number / 1000 ** power).toPrecision(3))} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

export function duration(milliseconds) {
  const seconds = Math.max(milliseconds, 0) / 1000;
  const units = [[172_800, 86_400, "days"], [7200, 3600, "h"], [120, 60, "min"], [0, 1, "s"]];
  const [, size, unit] = units.find(([least]) => seconds >= least);
  return `${Number((seconds / size).toPrecision(seconds < 1 ? 2 : 3))} ${unit}`;
}

export function time(text, timeStyle = "short") {
  const shown = new Date(text).toLocaleString(undefined, { dateStyle: "medium", timeStyle });
  return h("time", { datetime: text }, shown);
}

/** Turns `too_few_clients` or `roll-call` into words. */
export const words = (code) => code[0].toUpperCase() + code.slice(1).replace(/[-_]/g, " ");
