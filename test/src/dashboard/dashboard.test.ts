/** The console of the binary, in Chromium. */
import { afterAll, afterEach, beforeAll, describe, expect, test } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { hasBrowser, launchBrowser } from "../../support/browser.ts";
import { eventually, hayloftJson, serve, tempDir } from "../../support/processes.ts";

const DRAWING =
  '<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9" onload="alert(4)"><script>alert(5)</script></svg>';
const WEB_PAGE = "<h1>Stored</h1><script>alert(6)</script>";
const PIXEL = Buffer.from(
  "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg==",
  "base64",
);
const AUTH = { authorization: "Bearer admin-token" };
const mishaps = [];
let server;
let browser;
let context;
let admin;

const pathOf = (bucket, name, alt = "") =>
  `/blobs/${bucket}/${encodeURIComponent(name)}?alt=${encodeURIComponent(alt)}`;
const read = async (bucket, name) => (await server.fetch(pathOf(bucket, name), { headers: AUTH })).text();
const getJson = async (path) => (await server.fetch(path, { headers: AUTH })).json();
const namesIn = async (bucket) =>
  (await getJson(`/blobs/${bucket}`)).blobs.map(({ name, alt }) => name + (alt && `|${alt}`));

async function store(bucket, name, body, alt = "", headers = {}) {
  expect((await server.put(pathOf(bucket, name, alt), body, { ...AUTH, ...headers })).status).toBe(201);
}

async function storeMany(bucket, names, bytes) {
  const body = new FormData();
  for (const name of names) body.append("f", new File([bytes], name, { type: "image/png" }));
  expect((await server.fetch(`/batch/${bucket}`, { method: "POST", body, headers: AUTH })).status).toBe(201);
}

async function signIn(token, hash = "", url = server.url) {
  const page = await context.newPage();
  page.on(
    "request",
    (request) => request.url().startsWith("data:") || request.url().startsWith(url) || mishaps.push(request.url()),
  );
  await page.goto(`${url}/${hash}`);
  if (token) await enterToken(page, token);
  return page;
}

async function enterToken(page, token) {
  await page.fill("#token", token);
  await page.press("#token", "Enter");
}

const press = (page, name) => page.getByRole("button", { name, exact: true }).last().click();
const follow = (page, name) => page.getByRole("link", { name, exact: true }).last().click();

/** Waits until the listing has exactly these labels. */
async function lists(page, labels) {
  const shown = () => page.locator("#listing:not([aria-busy]) .label").allTextContents();
  await eventually(async () => Bun.deepEquals(await shown(), labels), "the listing", 30_000).catch(() => {});
  expect(await shown()).toEqual(labels);
}

async function downloaded(page) {
  const [download] = await Promise.all([page.waitForEvent("download"), press(page, "Download")]);
  return readFileSync(await download.path(), "utf8");
}

describe.if(hasBrowser)("the console", () => {
  beforeAll(async () => {
    const path = `${tempDir()}/token`;
    writeFileSync(path, "admin-token\napp-token write photos\nwatch-token monitor\n");
    server = await serve(tempDir(), ["--token-file", path, "--groups", 4]);
    admin = ["--server", server.url, "--token-file", path];
    await store("photos", "z.svg", DRAWING);
    browser = await launchBrowser();
    context = await browser.newContext({ viewport: { width: 1280, height: 720 } });
    context.on("weberror", (error) => mishaps.push(error.error().message));
    context.on("dialog", (dialog) => {
      mishaps.push(dialog.message());
      void dialog.dismiss();
    });
  });

  afterEach(async () => {
    for (const page of context.pages()) await page.close();
    expect(mishaps.splice(0)).toEqual([]);
  });

  afterAll(() => browser?.close());

  test("asks for the token, runs the jobs, marks a damaged chunk, and shows a quota", async () => {
    const page = await signIn("wrong");
    await page.getByText("does not know that token").waitFor();
    await enterToken(page, "admin-token");
    await page.getByText("Healthy", { exact: true }).waitFor();
    await press(page, "Merge");
    await page.getByText(/Merged \d groups?\./).waitFor();

    const [{ file, offset }] = (await hayloftJson("inspect", "photos/z.svg", ...admin)).places;
    const valid = readFileSync(file);
    writeFileSync(file, Buffer.from(valid).fill(0, offset + 150, offset + 160), { flag: "r+" });
    await press(page, "Verify");
    await page.getByText("1 damaged file, 1 unreadable blob").waitFor();
    await page.getByText("Run hayloft recover.").waitFor();
    expect(await page.locator("#map i.bad").count()).toBe(1);
    writeFileSync(file, valid, { flag: "r+" });
    await press(page, "Recover");
    await page.getByText("Healthy", { exact: true }).waitFor();
    await server.put("/admin/quotas/photos", JSON.stringify({ blobs: 1000 }), AUTH);
    await page.locator("#largest").getByText("1 of 1,000 blobs").waitFor();
    await follow(page, "Buckets");
    await page.getByRole("row", { name: `photos 1 of 1,000 ${DRAWING.length} B` }).waitFor();
  });

  test("opens and deletes exactly the blob that was chosen, whatever its name", async () => {
    const odd = [
      ['"><img src=x onerror=alert(1)>', "", ['"><img src=x onerror=alert(1)>']],
      ["%61 +&amp;#?alt=b", "", ["%61 +&amp;#?alt=b"]],
      ["x/../a", "", ["x/", "../", "a"]],
      ["//a", "", ["/", "/", "a"]],
      ["a", "<i>&#", ["a (<i>&#)"]],
    ];
    await store("odd", "a", "the bystander");
    for (const [name, alt] of odd) await store("odd", name, `of ${name}${alt}`, alt, { "content-type": "text/plain" });
    const page = await signIn("admin-token", "#blobs");
    for (const [name, alt, clicks] of odd) {
      for (const label of ["odd", ...clicks]) {
        await follow(page, label);
        await page.locator("#listing:not([aria-busy])").waitFor();
      }
      if (name.includes("#")) await page.reload();
      expect(await page.textContent("#details pre")).toBe(`of ${name}${alt}`);
      expect(await downloaded(page)).toBe(`of ${name}${alt}`);
      const before = await namesIn("odd");
      await press(page, "Delete");
      await press(page, "Delete");
      await page.locator("#details").waitFor({ state: "hidden" });
      expect(await namesIn("odd")).toEqual(before.filter((each) => each !== name + (alt && `|${alt}`)));
    }
    expect(await read("odd", "a")).toBe("the bystander");
    await page.goto(`${server.url}/#blobs?bucket=..&name=status`);
    await page.locator("#details").getByText("A bucket's name is 3 to 63 characters").waitFor();
  });

  test("deletes a selection only when confirmed, and spares a blob that was replaced meanwhile", async () => {
    await storeMany("trash", ["old/1", "old/deep/2", "old0", "older/3", "replaced", "unwanted"], "x");
    const page = await signIn("admin-token", "#blobs?bucket=trash");
    for (const name of ["old/", "replaced", "unwanted"])
      await page.getByLabel(`Select ${name}`, { exact: true }).check();
    await press(page, "Delete 3 selected");
    await press(page, "Cancel");
    await press(page, "Delete 3 selected");
    await page.getByLabel("Type the bucket's name").fill("other");
    await press(page, "Delete");
    await page.getByText("That is not the bucket's name.").waitFor();
    expect((await namesIn("trash")).length).toBe(6);
    await store("trash", "replaced", "newer");
    await page.getByLabel("Type the bucket's name").fill("trash");
    await press(page, "Delete");
    await page.getByText("Deleted 3 blobs. 1 failed.").waitFor();
    expect(await namesIn("trash")).toEqual(["old0", "older/3", "replaced"]);
    await lists(page, ["older/", "old0", "replaced"]);
  });

  test("pages and filters with its state in the URL, and fetches only the thumbnails in view", async () => {
    const names = Array.from({ length: 230 }, (_, at) => `${String(at).padStart(3, "0")}.png`);
    await storeMany(
      "many",
      names.map((name) => `all/${name}`),
      PIXEL,
    );
    const page = await signIn("admin-token", "#blobs?bucket=many&prefix=all/");
    await lists(page, names.slice(0, 100));
    await follow(page, "Next");
    await lists(page, names.slice(100, 200));
    await follow(page, "Next");
    await page.reload();
    await lists(page, names.slice(200));
    await follow(page, "Previous");
    await lists(page, names.slice(100, 200));
    await page.keyboard.type("/22");
    await lists(page, names.slice(220));
    await page.goBack();
    await lists(page, names.slice(100, 200));
    for (const key of ["ArrowDown", "ArrowDown", "Enter"]) await page.keyboard.press(key);
    await page.getByRole("heading", { name: "101.png" }).waitFor();
    await page.waitForFunction(() => document.querySelector("#details img")?.naturalWidth === 1);
    await page.keyboard.press("Escape");
    expect(await page.evaluate(() => document.activeElement.ariaLabel)).toBe("101.png");

    const release = Promise.withResolvers();
    const fetched = [];
    await page.route(/\.png\?/, async (route) => {
      fetched.push(route.request().url());
      await release.promise;
      await route.continue().catch(() => {});
    });
    await press(page, "Gallery");
    await eventually(() => fetched.length >= 4);
    await page.evaluate(() => fetch("healthz"));
    expect(fetched.length).toBe(4);
    release.resolve();
    await page.locator("#entries canvas").nth(20).waitFor();
    expect(fetched.filter((url) => url.includes("199.png"))).toEqual([]);
    await page.locator("#entries li").last().scrollIntoViewIfNeeded();
    await page.locator("#entries li:last-child canvas").waitFor();
  });

  test("runs no stored script, and shares a link that needs no token", async () => {
    await store("photos", "page.html", WEB_PAGE, "", { "x-hayloft-meta-note": "<b>bold</b>" });
    const page = await signIn("app-token", "#blobs?bucket=photos&view=gallery");
    await page.locator("#entries img").waitFor();
    await follow(page, "z.svg");
    await page.waitForFunction(() => document.querySelector("#details img")?.naturalWidth === 9);
    await follow(page, "page.html");
    expect(await page.textContent("#details pre")).toBe(WEB_PAGE);
    expect(await page.textContent("#details dl")).toContain("<b>bold</b>");

    await press(page, "Share");
    const field = page.getByLabel("Link", { exact: true });
    const first = await field.inputValue();
    const [answer] = await Promise.all([
      page.waitForResponse(/ttl=600$/),
      page.getByLabel("Expires after").selectOption("10 minutes"),
    ]);
    await eventually(async () => (await field.inputValue()) !== first);
    const url = await field.inputValue();
    expect(url).toBe(server.url + (await answer.json()).url);
    expect([await (await fetch(url)).text(), url.includes("app-token")]).toEqual([WEB_PAGE, false]);
    // This tab has the token in its storage.
    await page.goto(url);
    expect(await page.evaluate(() => [document.querySelector("h1").textContent, origin])).toEqual(["Stored", "null"]);
  });

  test("uploads into the open folder, and replaces nothing unasked", async () => {
    await store("photos", "in/old.txt", "old");
    const page = await signIn("app-token", "#blobs?bucket=photos&prefix=in/");
    await lists(page, ["old.txt"]);
    const dataTransfer = await page.evaluateHandle(() => {
      const transfer = new DataTransfer();
      for (const name of ["<b>new #1.txt", "old.txt"]) transfer.items.add(new File(["dropped"], name));
      return transfer;
    });
    await page.dispatchEvent("#blobs-page", "drop", { dataTransfer });
    await press(page, "Keep existing");
    await page.getByText("Uploaded 1 file. Kept 1 existing blob.").waitFor();
    await lists(page, ["<b>new #1.txt", "old.txt"]);
    expect([await read("photos", "in/<b>new #1.txt"), await read("photos", "in/old.txt")]).toEqual(["dropped", "old"]);
    await page.setInputFiles("#files", { name: "old.txt", mimeType: "text/plain", buffer: Buffer.from("chosen") });
    await press(page, "Replace");
    await page.getByText("Uploaded 1 file.", { exact: true }).waitFor();
    expect(await read("photos", "in/old.txt")).toBe("chosen");
  });

  test("makes a key, shows its holder only what it may use, and signs the holder out when it is deleted", async () => {
    await storeMany("shared", ["mine/a", "theirs/b"], "x");
    const page = await signIn("admin-token", "#keys");
    await press(page, "Create key");
    await page.getByLabel("Name", { exact: true }).fill("reader");
    await page.getByLabel("Bucket or prefix").fill("NO BUCKET");
    await press(page, "Create");
    await page.locator("dialog [role=alert]:not(:empty)").waitFor();
    await page.getByLabel("Bucket or prefix").fill("shared/mine/");
    await page.locator("dialog select").last().selectOption("In 30 days");
    await press(page, "Create");
    const token = await page.getByLabel("Token for the native API").inputValue();
    await press(page, "Done");
    await page.getByText("read shared/mine/").waitFor();
    expect((await getJson("/admin/keys")).keys).toMatchObject([
      { name: "reader", read: ["shared/mine/"], write: [], admin: false, expires: expect.any(String) },
    ]);

    const holder = await signIn(token);
    await follow(holder, "shared");
    await lists(holder, ["a"]);
    const visible = holder.locator("#to-overview, #to-keys, #write-actions, #entries input").filter({ visible: true });
    expect(await visible.count()).toBe(0);
    await follow(holder, "shared");
    await lists(holder, ["mine/"]);

    await press(page, "Delete reader");
    await press(page, "Delete");
    await page.getByText("There is no key yet").waitFor();
    await eventually(
      async () => (await server.fetch("/access", { headers: { authorization: `Bearer ${token}` } })).status === 401,
    );
    await follow(holder, "mine/");
    await holder.getByText("The token has expired or was withdrawn.").waitFor();
  });

  test("fits a phone, works on a host with no token, and says when the host is gone", async () => {
    const open = await serve(tempDir(), ["--groups", 1]);
    const folder = `${"long".repeat(40)}/`;
    await open.put(`/blobs/notes/${folder}${"name".repeat(40)}.txt`, "open to all");
    const page = await signIn("", "", open.url);
    await page.setViewportSize({ width: 390, height: 800 });
    await page.getByText("Healthy", { exact: true }).waitFor();
    for (const label of ["Buckets", "notes", folder, `${"name".repeat(40)}.txt`]) {
      await page.getByRole("link", { name: label, exact: true }).waitFor();
      expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(390);
      await follow(page, label);
    }
    expect(await downloaded(page)).toBe("open to all");
    await press(page, "Close the details");
    await open.stop();
    await press(page, "Refresh");
    await page.locator("#listing").getByText("The host does not answer.").waitFor();
  });

  test("charts the requests from before the page was opened", async () => {
    await eventually(async () => (await getJson("/status?history")).history.at(-2).writes > 0);
    expect((await server.fetch("/status?history=soon", { headers: AUTH })).status).toBe(400);
    const page = await signIn("watch-token");
    const chart = page.locator("#rate-chart");
    await chart.getByText(/minutes? ago/).waitFor();
    const heights = (await chart.locator("path.accent").getAttribute("d")).match(/(?<= )[\d.]+/g).map(Number);
    const zero = Number(await chart.locator("line").first().getAttribute("y1"));
    expect(Math.min(...heights)).toBeLessThan(zero);
    expect([await page.isVisible("#to-buckets"), await page.isVisible("#job-actions")]).toEqual([false, false]);
    await press(page, "Minute");
    await eventually(async () => {
      await read("photos", "z.svg");
      return /reads [1-9]/.test(await page.textContent("#rate-legend"));
    });
  });
});
