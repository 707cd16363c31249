/** Modal dialogs, and the fields in them. */

import { messageOf } from "./api.js";
import { button, make } from "./dom.js";

/**
 * Shows a dialog, and says whether the user chose its action. If `run` fails, the dialog stays open and shows why.
 * @param {{ title: string, action?: string, cancel?: string, isDangerous?: boolean, run?: () => Promise<unknown> }} options
 * @param {...(Node | false)} children
 * @returns {Promise<boolean>}
 */
export function ask({ title, action, cancel = "Cancel", isDangerous = false, run }, ...children) {
  const problem = Object.assign(make("p.bad"), { role: "alert" });
  const no = button("", () => dialog.close(), cancel);
  const yes = /** @type {HTMLButtonElement} */ (make(isDangerous ? "button.danger" : "button.primary", action));
  const form = make("form", make("h2", title), ...children, problem, make("footer", no, action !== undefined && yes));
  const dialog = /** @type {HTMLDialogElement} */ (make("dialog", form));
  dialog.ariaLabel = title;
  // A stray Enter must not destroy anything.
  no.autofocus = isDangerous && !form.querySelector("input");
  const submit = async () => {
    yes.disabled = no.disabled = true;
    try {
      await run?.();
      dialog.close("yes");
    } catch (error) {
      problem.textContent = messageOf(error);
    }
    yes.disabled = no.disabled = false;
  };
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    if (action !== undefined) void submit();
  });
  dialog.addEventListener("cancel", (event) => no.disabled && event.preventDefault());
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) =>
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    }),
  );
}

/** @param {Partial<HTMLInputElement>} properties @returns {HTMLInputElement} */
export const input = (properties) =>
  Object.assign(
    document.createElement("input"),
    { autocomplete: "off", autocapitalize: "off", spellcheck: false },
    properties,
  );

/** @param {Record<string, string>} valuesByLabel @param {string} chosenLabel */
export function select(valuesByLabel, chosenLabel) {
  const element = document.createElement("select");
  element.append(...Object.entries(valuesByLabel).map(([label, value]) => new Option(label, value)));
  element.value = valuesByLabel[chosenLabel];
  return element;
}

/** @param {string} label @param {Node} control */
export const field = (label, control) => make("label.field", make("span", label), control);

/** A read-only field with a button that copies it. @param {string} label @param {string} value */
export function copyable(label, value) {
  const text = input({ value, readOnly: true, ariaLabel: label });
  const copy = async () => {
    text.select();
    // A page that is served over plain HTTP has no clipboard API.
    const isCopied = await Promise.try(() => navigator.clipboard.writeText(value)).then(
      () => true,
      () => document.execCommand("copy"),
    );
    copier.textContent = isCopied ? "Copied" : "Press Ctrl+C";
  };
  const copier = button("", () => void copy(), "Copy");
  return make("div.field", make("span", label), make("div.joined", text, copier));
}
