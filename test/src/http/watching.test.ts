/** Limited tokens, metrics, logs and `inspect`. */
import { beforeAll, expect, test } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { readTokens } from "../../../src/cli/settings/typed-file.ts";
import { hayloft, hayloftJson, ROOT, run, serve, tempDir } from "../../support/processes.ts";
import { has } from "../../support/programs.ts";

let server;
let admin;
const ask = (token, path, method = "GET") =>
  server.fetch(path, {
    method,
    body: method === "PUT" ? "the body" : undefined,
    headers: { authorization: `Bearer ${token}-secret` },
  });

beforeAll(async () => {
  const path = `${tempDir()}/tokens`;
  writeFileSync(
    path,
    "admin-secret\r\n# the rest\r\napp-secret write photos, tiles\r\nreader-secret read\r\nprom-secret monitor\r\n",
  );
  server = await serve(tempDir(), ["--token-file", path, "--groups", 2]);
  admin = ["--server", server.url, "--token-file", path];
  for (const bucket of ["photos", "other"]) await ask("admin", `/blobs/${bucket}/a?cookie=cookie-secret`, "PUT");
});

test("a token may do what its line says, and no more", async () => {
  const allowed = {
    "GET /blobs/photos/a": "app reader",
    "GET /blobs/other/a": "reader",
    "GET /blobs/photos/..%2Fother/a": "app reader",
    "GET /blobs/other": "reader",
    "GET /export/other": "reader",
    "GET /export/photos": "app reader",
    "PUT /blobs/photos/b": "app",
    "PUT /blobs/photosx/b": "",
    "DELETE /blobs/tiles/b": "app",
    "DELETE /blobs/other/a": "",
    "POST /batch/other": "",
    "POST /import/other": "",
    "GET /status": "reader prom",
    "GET /metrics": "reader prom",
    "GET /buckets": "app reader",
    "GET /admin/inspect": "",
    "POST /admin/merge": "",
    "POST /peer": "",
  };
  for (const [line, tokens] of Object.entries(allowed)) {
    const [method, path] = line.split(" ");
    const statuses = await Promise.all(
      ["app", "reader", "prom"].map(async (token) => (await ask(token, path, method)).status),
    );
    expect([line, ["app", "reader", "prom"].filter((_, at) => statuses[at] !== 403).join(" ")]).toEqual([line, tokens]);
    expect((await ask("wrong", path, method)).status).toBe(401);
  }
  expect((await (await ask("app", "/buckets")).json()).buckets).toEqual(["photos"]);
});

test("a line that has lost its limits is refused, and not shown", () => {
  const path = `${tempDir()}/tokens`;
  for (const line of ["hunter2", "hunter2 reed", "hunter2 write Photos", "hunter2 write ,", "hunter2 monitor photos"]) {
    writeFileSync(path, `admin\n${line}\n`);
    expect(() => readTokens(path)).toThrow(/^Line 2 (?!.*hunter2)/);
  }
});

test.if(has("promtool"))(
  "the metrics and the alert rules pass promtool, and each rule names metrics that exist",
  async () => {
    await hayloftJson("merge", ...admin);
    const text = await (await ask("prom", "/metrics")).text();
    expect(await run(["promtool", "check", "metrics"], { stdin: new Blob([text]) })).toMatchObject({
      status: 0,
      stderr: "",
    });
    expect(text).toMatch(/^hayloft_requests_total\{api="native",kind="write",code="201"\} 3$/m);
    expect(text).toMatch(/^hayloft_blobs\{tier="merged"\} 3$/m);
    expect((await run(["promtool", "check", "rules", `${ROOT}/build/alerts.yml`])).status).toBe(0);
    const named = new Set(readFileSync(`${ROOT}/build/alerts.yml`, "utf8").match(/hayloft_\w+/g));
    expect([...named].filter((name) => !text.includes(`\n${name}`)).sort()).toEqual([
      "hayloft_directory_up",
      "hayloft_member_up",
      "hayloft_replicated_groups",
    ]);
  },
);

test("inspect says where the bytes are, and neither it nor the log shows a token or a cookie", async () => {
  await hayloftJson("merge", ...admin);
  await ask("admin", "/blobs/photos/a?cookie=cookie-secret", "PUT");
  const { places, ...blob } = await hayloftJson("inspect", "photos/a", ...admin);
  expect(places).toMatchObject([
    { tier: "hot", state: "live" },
    { tier: "merged", state: "superseded" },
  ]);
  for (const { file, offset, bytes } of places)
    expect(readFileSync(file, "latin1").slice(offset, offset + bytes)).toContain("the body");
  expect((await hayloftJson("inspect", dirname(places[1].file))).needles).toContainEqual(
    expect.objectContaining({ bucket: "photos", name: "a" }),
  );
  expect((await hayloftJson("inspect", "photos/absent", ...admin)).status).toBe(1);
  const shown = await Promise.all(
    [["photos/a", ...admin], [places[0].file], [places[1].file]].map((words) => hayloft(["inspect", ...words])),
  );
  expect(shown.map(({ stdout }) => stdout.includes('"photos/a"'))).toEqual([true, true, true]);

  writeFileSync(places[0].file, readFileSync(places[0].file, "latin1").replace("the body", "the bodx"), {
    encoding: "latin1",
    flag: "r+",
  });
  expect((await ask("admin", "/blobs/photos/a?cookie=cookie-secret")).status).toBe(500);
  await server.stop();
  expect(server.log).toContain("A request failed");
  expect(
    JSON.stringify([
      blob,
      places,
      shown,
      server.log
        .trim()
        .split("\n")
        .map((line) => JSON.parse(line)),
    ]),
  ).not.toContain("secret");
});
