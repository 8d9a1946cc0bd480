// What a type covers, and long lists of patterns.

import { el } from "./dom.js";

const SHOWN = 6;

/** On running lines. Beyond the first few, they are folded away. */
export function patterns(words, prose = false) {
  const some = (part) => part.map((word) => [prose ? el("span.phrase", word) : el("code.pattern", word), " "]);
  if (words.length <= SHOWN + 2) return some(words);
  const rest = words.slice(SHOWN);
  return [some(words.slice(0, SHOWN)), el("details.more", el("summary", `${rest.length} more`), " ", some(rest))];
}

export function coverage(covers, labelled = false) {
  if (!covers.length) return el("span.quiet", "Nothing here has this type now");
  const plain = !labelled && covers.length === 1 && ["Paths", "Addresses", "Variables"].includes(covers[0].label);
  return covers.map(({ label, words, is_prose: prose }) =>
    el("div.cover", label && !plain && el("span.hint", `${label}: `), patterns(words, prose)),
  );
}

export const ofTool = (name) => name.startsWith("tool:");
