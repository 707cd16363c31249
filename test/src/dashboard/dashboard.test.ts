/** The dashboard of the binary, in Chromium. */
import { afterAll, beforeAll, expect, test } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { hasBrowser, launchBrowser } from "../../support/browser.ts";
import { eventually, hayloftJson, serve, tempDir } from "../../support/processes.ts";

const HOSTILE = [
  '"><img src=x onerror=alert(1)>',
  "<script>alert(2)</script>",
  "a&amp;b#?.png",
  "javascript:alert(3)",
  "x/../../../status",
];
const DRAWING =
  '<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9" onload="alert(4)"><script>alert(5)</script></svg>';
const AUTH = { authorization: "Bearer admin-token" };
const mishaps = [];
let server;
let browser;
let admin;

beforeAll(async () => {
  const path = `${tempDir()}/token`;
  writeFileSync(path, "admin-token\napp-token write photos\n");
  server = await serve(tempDir(), ["--token-file", path, "--groups", 4]);
  admin = ["--server", server.url, "--token-file", path];
  for (const name of HOSTILE) await server.put(`/blobs/photos/${encodeURIComponent(name)}`, `of ${name}`, AUTH);
  await server.put("/blobs/photos/z.svg", DRAWING, AUTH);
  if (hasBrowser) browser = await launchBrowser();
});

afterAll(() => browser?.close());

async function signIn(token) {
  const page = await browser.newPage();
  page.on("pageerror", (error) => mishaps.push(error.message));
  page.on("dialog", (dialog) => {
    if (dialog.type() !== "confirm") mishaps.push(dialog.message());
    void dialog.dismiss();
  });
  page.on(
    "request",
    (request) =>
      /^(blob|data):/.test(request.url()) || request.url().startsWith(server.url) || mishaps.push(request.url()),
  );
  await page.goto(server.url);
  await page.fill("#token", token);
  await page.press("#token", "Enter");
  return page;
}

test.if(hasBrowser)("it asks for the token, shows the traffic, runs the jobs, and marks a damaged chunk", async () => {
  const page = await signIn("wrong");
  await page.getByText("does not know that token").waitFor();
  await page.fill("#token", "admin-token");
  await page.press("#token", "Enter");
  await page.getByText("Healthy", { exact: true }).waitFor();
  await eventually(async () => {
    await server.fetch("/blobs/photos/z.svg", { headers: AUTH });
    return /reads [1-9]/.test(await page.textContent("#rate-legend"));
  });
  await page.getByRole("button", { name: "Merge" }).click();
  await page.getByText(/Merged \d groups?\./).waitFor();

  const [{ file, offset }] = (await hayloftJson("inspect", "photos/z.svg", ...admin)).places;
  const valid = readFileSync(file);
  writeFileSync(file, Buffer.from(valid).fill(0, offset + 150, offset + 160), { flag: "r+" });
  await page.getByRole("button", { name: "Verify" }).click();
  await page.getByText("1 damaged file, 1 unreadable blob").waitFor();
  await page.getByText("Run hayloft recover.").waitFor();
  expect(await page.locator("#map i.bad").count()).toBe(1);
  writeFileSync(file, valid, { flag: "r+" });
  await page.getByRole("button", { name: "Recover" }).click();
  await page.getByText("Healthy", { exact: true }).waitFor();
  expect(mishaps).toEqual([]);
});

test.if(hasBrowser)(
  "hostile names stay text, pictures get thumbnails, and dropped files are stored but replace nothing unasked",
  async () => {
    const page = await signIn("app-token");
    await page.locator(".tile img").waitFor();
    expect(await page.locator(".tile p:not(.muted)").allTextContents()).toEqual([...HOSTILE, "z.svg"]);
    expect([await page.locator("img").count(), await page.isVisible("#to-overview")]).toEqual([1, false]);
    const [download] = await Promise.all([page.waitForEvent("download"), page.locator(".tile button").nth(4).click()]);
    expect(readFileSync(await download.path(), "utf8")).toBe(`of ${HOSTILE[4]}`);

    const dataTransfer = await page.evaluateHandle(() => {
      const transfer = new DataTransfer();
      for (const name of ["<b>new #1.txt", "z.svg"]) transfer.items.add(new File(["dropped"], name));
      return transfer;
    });
    await page.dispatchEvent("#blobs-page", "drop", { dataTransfer });
    await page.getByText("Uploaded 1 file. 1 failed.").waitFor();
    const textOf = async (name) =>
      (await server.fetch(`/blobs/photos/${encodeURIComponent(name)}`, { headers: AUTH })).text();
    expect([await textOf("<b>new #1.txt"), await textOf("z.svg"), mishaps]).toEqual(["dropped", DRAWING, []]);
  },
);
