/** The page on which an admin lists, creates and deletes keys. A new key's secrets are on the page only until its dialog closes. */

/** @typedef {{ name: string, access_key: string, admin: boolean, read: string[], write: string[], expires: string | null, created: string }} Key */
import { access } from "./access.js";
import { notify } from "./activity.js";
import { call, callJson, messageOf } from "./api.js";
import { ask, copyable, field, input, select } from "./dialogs.js";
import { button, byId, failure, icon, make, placeholder, timeText, visible } from "./dom.js";

const LIFETIMES = {
  Never: "",
  "In 1 day": "1d",
  "In 7 days": "7d",
  "In 30 days": "30d",
  "In 90 days": "90d",
  "In 1 year": "365d",
};

let stop = new AbortController();

export async function showKeys() {
  stop.abort();
  stop = new AbortController();
  const { signal } = stop;
  try {
    /** @type {{ keys: Key[] }} */
    const { keys } = await callJson("admin/keys", { signal });
    byId("key-rows").replaceChildren(...keys.map(rowOf));
    byId("key-table").hidden = keys.length === 0;
    const hint = "Give each application a key of its own, which works for S3 and for the native API.";
    byId("keys-end").replaceChildren(keys.length === 0 ? placeholder("key", "There is no key yet", hint) : "");
  } catch (error) {
    if (signal.aborted) return;
    byId("key-table").hidden = true;
    byId("keys-end").replaceChildren(failure("The keys cannot be listed", messageOf(error), () => void showKeys()));
  }
}

/** @param {Key} key */
function rowOf({ name, access_key: accessKey, admin, read, write, expires, created }) {
  const pills = (/** @type {string} */ tone, /** @type {string} */ verb, /** @type {string[]} */ scopes) =>
    scopes.map((scope) => make(`span.pill.${tone}`, `${verb} ${scope === "*" ? "all buckets" : visible(scope)}`));
  const rights = admin
    ? [make("span.pill.moving", "admin")]
    : [...pills("accent", "write", write), ...pills("busy", "read", read)];
  const isExpired = expires !== null && Date.parse(expires) <= Date.now();
  const remover = button(".plain.risky", () => void deleteKey(name), icon("trash"));
  Object.assign(remover, { ariaLabel: `Delete ${name}`, title: "Delete" });
  return make(
    "tr",
    make("td", make("b", visible(name)), make("code.muted", accessKey)),
    make("td", make("div.rights", ...rights)),
    make("td.created.muted", timeText(created)),
    make("td.expires.muted", isExpired ? make("span.pill.bad", "expired") : expires ? timeText(expires) : "Never"),
    make("td.number", remover),
  );
}

/** @param {string} name */
async function deleteKey(name) {
  const run = () => call(`admin/keys/${encodeURIComponent(name)}`, { method: "DELETE" });
  const isDeleted = await ask(
    { title: "Delete this key?", action: "Delete", isDangerous: true, run },
    make("p.name", visible(name)),
    make(
      "p",
      "Whatever uses the key loses access within two seconds, and its share links stop working. Its blobs stay.",
    ),
    name === access.name && make("p.bad", "You are signed in with this key."),
  );
  if (!isDeleted) return;
  notify(`Deleted the key ${visible(name)}.`);
  await showKeys();
}

/** The part of the form that says what a key may read and write. */
function scopeEditor() {
  /** @type {Set<{ right: HTMLSelectElement, scope: HTMLInputElement }>} */
  const rules = new Set();
  const rows = make("div");
  const add = () => {
    const right = Object.assign(select({ Read: "read", Write: "write" }, "Read"), { ariaLabel: "Right" });
    const scope = input({ required: true, placeholder: "bucket/prefix", ariaLabel: "Bucket or prefix" });
    const rule = { right, scope };
    const remove = () => {
      rules.delete(rule);
      row.remove();
    };
    const row = make(
      "div.joined",
      right,
      scope,
      Object.assign(button(".plain", remove, icon("close")), { ariaLabel: "Remove this rule" }),
    );
    rules.add(rule);
    rows.append(row);
    return scope;
  };
  add();
  const element = document.createElement("fieldset");
  const hint = make(
    "p.muted",
    "Name a bucket such as photos, a prefix such as photos/2024/, or * for all buckets. Writing includes reading.",
  );
  element.append(
    make("legend", "Access"),
    rows,
    hint,
    button("", () => add().focus(), icon("plus"), "Add a rule"),
  );
  const scopesOf = (/** @type {string} */ wanted) =>
    [...rules].flatMap(({ right, scope }) => (right.value === wanted ? scope.value : []));
  return { element, read: () => ({ read: scopesOf("read"), write: scopesOf("write") }) };
}

async function createKey() {
  const name = input({ required: true });
  const isAdmin = input({ type: "checkbox" });
  const lifetime = select(LIFETIMES, "Never");
  const scopes = scopeEditor();
  isAdmin.addEventListener("change", () => {
    scopes.element.hidden = scopes.element.disabled = isAdmin.checked;
  });
  // The secrets are shown even if the form was closed while the host made the key.
  const run = async () => {
    const rights = isAdmin.checked ? { admin: true } : scopes.read();
    const body = JSON.stringify({ name: name.value, ...rights, expires: lifetime.value || undefined });
    showSecrets(
      await callJson("admin/keys", { method: "POST", headers: { "content-type": "application/json" }, body }),
    );
    void showKeys();
  };
  await ask(
    { title: "Create a key", action: "Create", run },
    field("Name", name),
    scopes.element,
    make("label.check", isAdmin, "Admin: may do everything, and manage keys"),
    field("Expires", lifetime),
  );
}

/** @param {{ name: string, access_key: string, secret_key: string, token: string }} key */
function showSecrets({ name, access_key: accessKey, secret_key: secretKey, token }) {
  void ask(
    { title: `The key ${visible(name)} is ready`, cancel: "Done" },
    make("p", "Copy the secret key and the token now. They are never shown again."),
    copyable("S3 access key", accessKey),
    copyable("S3 secret key", secretKey),
    copyable("Token for the native API and this console", token),
  );
}

byId("new-key").addEventListener("click", () => void createKey());
