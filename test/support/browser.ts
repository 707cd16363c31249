import { chromium } from "playwright-core";

/** Debian's Chromium, or the one that CHROMIUM names. */
export function launchBrowser() {
  const executablePath = process.env.CHROMIUM ?? Bun.which("chromium");
  if (!executablePath) throw new Error("These tests need chromium on the PATH, or in CHROMIUM.");
  return chromium.launch({
    executablePath,
    args: ["--disable-gpu", "--disable-quic", "--disable-background-networking"],
  });
}
