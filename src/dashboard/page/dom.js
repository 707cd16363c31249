/**
 * Strings become text, never markup.
 * @param {string} spec A tag, and classes after dots.
 * @param {...(Node | string | false | undefined)} children
 */
export function make(spec, ...children) {
  const [tag, ...classes] = spec.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  element.append(...children.filter((child) => child !== false && child !== undefined));
  return element;
}

/** @param {string} spec Classes after dots. @param {() => void} onClick @param {...(Node | string)} children */
export function button(spec, onClick, ...children) {
  const element = /** @type {HTMLButtonElement} */ (make(`button${spec}`, ...children));
  element.type = "button";
  element.addEventListener("click", onClick);
  return element;
}

/** @param {string} href @param {...(Node | string | false)} children */
export const link = (href, ...children) => Object.assign(make("a", ...children), { href });

/** @param {string} tag @param {Record<string, string | number>} attributes @param {...(Node | string)} children */
export function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/** @param {string} name One of the symbols in index.html. */
export const icon = (name) =>
  shape("svg", { class: `icon ${name}`, "aria-hidden": "true" }, shape("use", { href: `#icon-${name}` }));

/** What stands in the place of an empty list. @param {string} iconName @param {string} title @param {...(Node | string)} hints */
export const placeholder = (iconName, title, ...hints) =>
  make("div.placeholder", icon(iconName), make("strong", title), ...hints.map((hint) => make("p.muted", hint)));

/** @param {string} title @param {string} reason @param {() => void} retry */
export const failure = (title, reason, retry) =>
  Object.assign(placeholder("alert", title, reason, button("", retry, "Try again")), { role: "alert" });

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} id */
export const inputById = (id) => /** @type {HTMLInputElement} */ (byId(id));

/** @param {...[tone: string, share: number]} parts The second stands at the right end. */
export function bar(...parts) {
  const fills = parts.map(([tone, share]) => {
    const fill = make(`i.${tone}`);
    fill.style.width = `${100 * Math.min(1, Math.max(0, share || 0))}%`;
    return fill;
  });
  return make("div.bar", ...fills);
}

/** @param {string} id @param {[tone: string, text: string][]} entries */
export function showLegend(id, entries) {
  byId(id).replaceChildren(...entries.map(([tone, text]) => make(`span.${tone}`, text)));
}

/** @param {number} bytes */
export function bytesText(bytes) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return power === 0 ? `${bytes} B` : `${(bytes / 1024 ** power).toFixed(1)} ${"KMGTP"[power - 1]}iB`;
}

/** @param {number} count @param {string} [noun] */
export function countText(count, noun) {
  return Math.round(count).toLocaleString("en-US") + (noun ? ` ${noun}${count === 1 ? "" : "s"}` : "");
}

/** @type {[unit: string, seconds: number][]} */
const TIME_UNITS = [
  ["year", 365.25 * 86_400],
  ["day", 86_400],
  ["hour", 3600],
  ["minute", 60],
];

/** @param {number} seconds */
export function durationText(seconds) {
  const [unit, size] = TIME_UNITS.find(([, each]) => seconds >= 1.5 * each) ?? ["second", 1];
  return countText(seconds / size, unit);
}

const TIME_FORMAT = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

/** @param {string} time */
export const timeText = (time) => TIME_FORMAT.format(new Date(time));

/** Shows the characters that would hide or reorder a name. @param {string} text */
export function visible(text) {
  return text.replace(
    /[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu,
    (sign) => `\\u${sign.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}
