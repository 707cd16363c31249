/** Serves the dashboard's files, which are built into the program. They hold no data, so they need no token. */

import type { Reply } from "../net/exchange.ts";
import api from "./page/api.js" with { type: "text" };
import app from "./page/app.js" with { type: "text" };
import browser from "./page/browser.js" with { type: "text" };
import dom from "./page/dom.js" with { type: "text" };
import groupMap from "./page/group-map.js" with { type: "text" };
import index from "./page/index.html" with { type: "text" };
import jobs from "./page/jobs.js" with { type: "text" };
import overview from "./page/overview.js" with { type: "text" };
import style from "./page/style.css" with { type: "text" };
import traffic from "./page/traffic.js" with { type: "text" };
import upload from "./page/upload.js" with { type: "text" };
import verdict from "./page/verdict.js" with { type: "text" };

/** The Content-Security-Policy: nothing from other origins, no inline script, and no text that could become markup. */
const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "connect-src 'self'",
  "img-src blob: data:",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join("; ");

const SCRIPTS = { api, app, browser, dom, "group-map": groupMap, jobs, overview, traffic, upload, verdict };

const FILES = new Map<string, [type: string, text: string]>([
  ["/", ["text/html", String(index)]],
  ["/dashboard/style.css", ["text/css", style]],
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
