import { chromium } from "playwright-core";
import { has } from "./programs.ts";

export const hasBrowser = !!process.env.CHROMIUM || has("chromium");

/** Debian's Chromium, or the one that CHROMIUM names. */
export function launchBrowser() {
  const executablePath = process.env.CHROMIUM ?? Bun.which("chromium");
  return chromium.launch({
    executablePath,
    args: ["--disable-gpu", "--disable-quic", "--disable-background-networking"],
  });
}
