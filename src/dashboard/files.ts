/** Serves the console's files, which are built into the program. They hold no data, so they need no token. */

import type { Reply } from "../net/exchange.ts";
import access from "./page/access.js" with { type: "text" };
import activity from "./page/activity.js" with { type: "text" };
import api from "./page/api.js" with { type: "text" };
import app from "./page/app.js" with { type: "text" };
import browserCss from "./page/browser.css" with { type: "text" };
import browser from "./page/browser.js" with { type: "text" };
import buckets from "./page/buckets.js" with { type: "text" };
import deleting from "./page/delete.js" with { type: "text" };
import details from "./page/details.js" with { type: "text" };
import dialogs from "./page/dialogs.js" with { type: "text" };
import dom from "./page/dom.js" with { type: "text" };
import entries from "./page/entries.js" with { type: "text" };
import groupMap from "./page/group-map.js" with { type: "text" };
import index from "./page/index.html" with { type: "text" };
import jobs from "./page/jobs.js" with { type: "text" };
import keys from "./page/keys.js" with { type: "text" };
import kinds from "./page/kinds.js" with { type: "text" };
import links from "./page/links.js" with { type: "text" };
import overviewCss from "./page/overview.css" with { type: "text" };
import overview from "./page/overview.js" with { type: "text" };
import pager from "./page/pager.js" with { type: "text" };
import place from "./page/place.js" with { type: "text" };
import styleCss from "./page/style.css" with { type: "text" };
import thumbnails from "./page/thumbnails.js" with { type: "text" };
import traffic from "./page/traffic.js" with { type: "text" };
import upload from "./page/upload.js" with { type: "text" };
import verdict from "./page/verdict.js" with { type: "text" };

/** The Content-Security-Policy: nothing from other origins, no inline script, and no text that could become markup. */
const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "connect-src 'self'",
  "img-src 'self' data:",
  "media-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join("; ");

const SCRIPTS = {
  access,
  activity,
  api,
  app,
  browser,
  buckets,
  delete: deleting,
  details,
  dialogs,
  dom,
  entries,
  "group-map": groupMap,
  jobs,
  keys,
  kinds,
  links,
  overview,
  pager,
  place,
  thumbnails,
  traffic,
  upload,
  verdict,
};
const STYLES = { browser: browserCss, overview: overviewCss, style: styleCss };

const FILES = new Map<string, [type: string, text: string]>([
  ["/", ["text/html", String(index)]],
  ...Object.entries(STYLES).map(([name, text]): [string, [string, string]] => [
    `/dashboard/${name}.css`,
    ["text/css", text],
  ]),
  ...Object.entries(SCRIPTS).map(([name, text]): [string, [string, string]] => [
    `/dashboard/${name}.js`,
    ["text/javascript", text],
  ]),
]);

export function dashboardFile(path: string): Reply | undefined {
  const [type, text] = FILES.get(path) ?? [];
  if (!type) return undefined;
  return {
    status: 200,
    body: text,
    headers: {
      "content-type": `${type}; charset=utf-8`,
      "content-security-policy": POLICY,
      "x-content-type-options": "nosniff",
      "referrer-policy": "no-referrer",
      "cache-control": "no-cache",
    },
  };
}
