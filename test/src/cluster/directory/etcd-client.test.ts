/** Which of etcd's endpoints the client turns to. The endpoints are stand-ins on loopback. */
import { afterEach, expect, test } from "bun:test";
import { RefusedError, UnreachableError } from "../../../../engine/errors.ts";
import { EtcdClient } from "../../../../src/cluster/directory/etcd-client.ts";
import { freePort, run, tempDir } from "../../../support/processes.ts";
import { has } from "../../../support/programs.ts";

const servers = [];
afterEach(() => Promise.all(servers.splice(0).map((server) => server.stop(true))));

function endpoint(answer, tls) {
  const server = Bun.serve({ hostname: "127.0.0.1", port: 0, tls, fetch: answer });
  servers.push(server);
  return server.url.origin;
}

const working = () => endpoint(() => Response.json({ count: "1" }));
const refusing = (code, message) => endpoint(() => Response.json({ code, message }, { status: 400 }));
const silent = async () => `http://127.0.0.1:${await freePort()}`;
const call = (endpoints, user) => new EtcdClient({ endpoints, tls: {}, user }).call("kv/range", {});

test("an endpoint that refuses is passed over, also by calls that run at once", async () => {
  for (const [code, message] of [
    [8, "etcdserver: too many requests"],
    [9, "etcdserver: rpc not supported for learner"],
    [2, "CommonName of client sending a request against gateway will be ignored and not used as expected"],
  ]) {
    const client = new EtcdClient({ endpoints: [refusing(code, message), await silent(), working()], tls: {} });
    const answers = await Promise.all([1, 2, 3].map(() => client.call("kv/range", {})));
    expect(answers).toEqual([{ count: "1" }, { count: "1" }, { count: "1" }]);
  }
});

test("each endpoint is shown the token that it gave", async () => {
  const giving = (token, isBusy) =>
    endpoint((request) => {
      if (request.url.endsWith("authenticate")) return Response.json({ token });
      if (isBusy) return Response.json({ code: 8, message: "etcdserver: too many requests" }, { status: 429 });
      return Response.json({ shown: request.headers.get("authorization") });
    });
  expect(await call([giving("a", true), giving("b")], { name: "root", password: "x" })).toEqual({ shown: "b" });
});

test("a refusal by etcd as a whole is final, even while an endpoint is down", async () => {
  const wrongPassword = refusing(3, "etcdserver: authentication failed, invalid user ID or password");
  const error = await call([wrongPassword, await silent()]).catch((failure) => failure);
  expect([error instanceof RefusedError, error.message]).toEqual([true, expect.stringContaining("--etcd-user")]);
});

test.if(has("openssl"))(
  "an untrusted certificate is an error only if no endpoint works, and final only if none may come back",
  async () => {
    const [cert, key] = ["cert", "key"].map((name) => `${tempDir()}/${name}.pem`);
    const subject = ["-subj", "/O=test", "-addext", "subjectAltName=IP:127.0.0.1"];
    await run(["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", key, "-out", cert, ...subject]);
    const untrusted = endpoint(() => Response.json({}), { cert: Bun.file(cert), key: Bun.file(key) });
    expect(await call([untrusted, working()])).toEqual({ count: "1" });

    const alone = await call([untrusted]).catch((failure) => failure);
    expect([alone instanceof RefusedError, alone.message]).toEqual([true, expect.stringContaining("--etcd-ca")]);
    const mixed = await call([untrusted, await silent()]).catch((failure) => failure);
    expect(mixed).toBeInstanceOf(UnreachableError);
    expect(mixed.message).toMatch(/--etcd-ca.*cannot be reached/);
  },
);
