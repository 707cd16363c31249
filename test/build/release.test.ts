/** Builds this architecture's image as a release does, reads it with skopeo, and serves from inside it. */
import { afterEach, beforeAll, describe, expect, test } from "bun:test";
import { chmodSync, chownSync, existsSync, mkdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { compile, thisPlatform } from "../../build/binary.ts";
import { DEBIAN_ARCH, downloadPackages } from "../../build/release/debian-packages.ts";
import { IMAGE_PACKAGES, writeImage } from "../../build/release/image.ts";
import { binaryNotices, NOTICES_FILE } from "../../build/release/notices.ts";
import { dependencies, version } from "../../package.json";
import { makeCertificate } from "../support/certificates.ts";
import { canRunContainers, endContainers, startContainer } from "../support/container.ts";
import { eventually, filesUnder, must, ROOT, run, spawn, tempDir } from "../support/processes.ts";
import { has, noteSkip } from "../support/programs.ts";

const TOKEN = "a-token-for-the-image";
const AS_ADMIN = ["--header", `Authorization: Bearer ${TOKEN}`];
/** A host that listened only on 127.0.0.1, where no published port leads, would not answer here. */
const URL = "http://127.0.0.2:7070";

const dir = tempDir();
const [archive, bundle] = [`${dir}/image.oci.tar`, `${dir}/bundle`];
const isDebian = has("apt-get");
const debian = isDebian && has("umoci", "skopeo", "tar") && (await debianFiles());
const canRun = debian && (await canRunContainers());
const bundled = isDebian ? await compile(`${dir}/hayloft`, thisPlatform) : [];

async function debianFiles() {
  try {
    return await downloadPackages(IMAGE_PACKAGES, process.arch, tempDir());
  } catch (error) {
    if (process.env.CI) throw error;
    noteSkip(`Tests of the image were skipped. ${error.message.trim()}`);
  }
}

function fileWith(text, mode = 0o644) {
  const path = `${tempDir()}/file`;
  writeFileSync(path, text);
  chmodSync(path, mode);
  return path;
}

/** A new folder with the owner and mode of the image's own, which is how Docker makes a volume. */
function volumeFor(path) {
  const { uid, gid, mode } = statSync(`${bundle}/rootfs${path}`);
  const volume = tempDir();
  chownSync(volume, uid, gid);
  chmodSync(volume, mode);
  return volume;
}

function withToken({ mounts, env, ...options } = {}) {
  return {
    ...options,
    env: { HAYLOFT_TOKEN_FILE: "/run/secrets/token", ...env },
    mounts: { "/data": volumeFor("/data"), "/run/secrets/token": fileWith(TOKEN), ...mounts },
  };
}

describe.if(isDebian)("the notices of the binary", () => {
  test("have the licence file of every package that was bundled, and none of a package for tests", () => {
    const notices = binaryNotices(bundled);
    for (const name of Object.keys(dependencies).filter((name) => name !== "bun"))
      expect(notices).toContain(`\n${name} ${dependencies[name]} (`);
    // Of these, only a dependency depends on the first two, and the others are inside the addon.
    for (const path of [
      "sonic-boom/LICENSE",
      "reflect-metadata/CopyrightNotice.txt",
      "lmdb/dependencies/lmdb/libraries/liblmdb/LICENSE",
      "lmdb/dependencies/lz4/lib/LICENSE",
    ])
      expect(notices).toContain(readFileSync(`${ROOT}/node_modules/${path}`, "utf8").trim());
    for (const words of [`Bun ${Bun.version} `, "JavaScriptCore", "boringssl", "GNU LIBRARY GENERAL PUBLIC LICENSE"])
      expect(notices).toContain(words);
    expect(notices).not.toMatch(/^(fast-check|@aws-sdk\S+) \d/m);
  });

  test("cannot be written while a bundled package has no notice", () => {
    const bare = `${tempDir()}/node_modules/outer/node_modules/@scope/bare`;
    mkdirSync(bare, { recursive: true });
    writeFileSync(`${bare}/package.json`, JSON.stringify({ name: "@scope/bare", version: "1.0.0", license: "MIT" }));
    const notices = () => binaryNotices([...bundled, `${bare}/lib/index.js`]);
    expect(notices).toThrow("@scope/bare 1.0.0 is bundled, and has no notice");
    writeFileSync(`${bare}/LICENSE`, "\n");
    expect(notices).toThrow("has no notice");
    writeFileSync(`${bare}/LICENSE`, "The terms of bare.");
    expect(notices()).toContain("The terms of bare.");
  });
});

describe.if(Boolean(debian))("the image", () => {
  beforeAll(async () => {
    const parts = { arch: process.arch, binary: `${dir}/hayloft`, notices: binaryNotices(bundled), debian };
    await writeImage(archive, parts, tempDir());
    await must("skopeo", "--insecure-policy", "copy", `oci-archive:${archive}`, `oci:${dir}/copy:image`);
    const rootless = process.getuid() === 0 ? [] : ["--rootless"];
    await must("umoci", "unpack", ...rootless, "--image", `${dir}/copy:image`, bundle);
  }, 180_000);
  afterEach(endContainers);

  test("is the same image to a reader of OCI archives and to a reader of Docker's", async () => {
    const sources = [`oci-archive:${archive}`, `docker-archive:${archive}:hayloft:${version}`];
    const answers = await Promise.all(sources.map((source) => run(["skopeo", "inspect", "--config", source])));
    expect(answers.map(({ stderr }) => stderr)).toEqual(["", ""]);
    const [oci, docker] = answers.map(({ stdout }) => JSON.parse(stdout));
    expect(docker).toEqual(oci);
    expect(oci).toMatchObject({
      os: "linux",
      architecture: DEBIAN_ARCH[process.arch],
      config: {
        User: "65532:65532",
        ExposedPorts: { "7070/tcp": {}, "9000/tcp": {} },
        Volumes: { "/data": {}, "/tmp": {} },
        StopSignal: "SIGTERM",
        Labels: { "org.opencontainers.image.version": version },
      },
    });
  });

  test("has no program but Hayloft and its loader, and has the notices of Debian's libraries too", () => {
    const programs = filesUnder(`${bundle}/rootfs`).filter((path) => statSync(path).mode & 0o111);
    expect(programs).toEqual([expect.stringContaining("/ld-linux-"), `${bundle}/rootfs/usr/local/bin/hayloft`]);
    const notices = readFileSync(`${bundle}/rootfs/usr/share/doc/hayloft/${NOTICES_FILE}`, "utf8");
    expect(notices).toStartWith(binaryNotices(bundled));
    for (const name of IMAGE_PACKAGES) expect(notices).toContain(`Debian's ${name} `);
    expect(notices).toContain("GCC RUNTIME LIBRARY EXCEPTION");
    for (const [path] of notices.matchAll(/\/usr\/share\/common-licenses\/[\w.-]*\w/g))
      expect(existsSync(`${bundle}/rootfs${path}`), path).toBeTrue();
  });

  describe.if(Boolean(canRun))("as a container", () => {
    test("stores, merges, stops on SIGTERM as PID 1, and reads after a restart, with a read-only root", async () => {
      const options = withToken({ isReadOnly: true, mounts: { "/tmp": volumeFor("/tmp") } });
      const first = await startContainer(bundle, options).ready();
      const status = readFileSync(`/proc/${first.pid()}/status`, "utf8");
      expect(status).toMatch(/^Uid:(\s65532){4}$/m);
      expect(status).toMatch(/^NSpid:.*\s1$/m);
      const put = (name, ...flags) => first.request(`${URL}/blobs/photos/${name}`, "-XPUT", "--data", name, ...flags);
      expect((await put("refused")).status).toBe(401);
      expect((await put("merged", ...AS_ADMIN)).status).toBe(201);
      expect(await first.exec("hayloft", "merge")).toMatchObject({ status: 0 });
      expect((await put("hot", ...AS_ADMIN)).status).toBe(201);
      expect(await first.stop()).toBe(0);
      expect(first.log).toContain("Stopped.");
      expect(first.log).not.toContain("TMPDIR");

      // With no host running, a command opens the volume itself.
      const verify = startContainer(bundle, { ...options, cmd: ["verify"] });
      expect(await verify.exited, verify.log).toBe(0);

      const second = await startContainer(bundle, options).ready();
      for (const name of ["merged", "hot"])
        expect(await second.request(`${URL}/blobs/photos/${name}`, ...AS_ADMIN)).toEqual({ status: 200, body: name });
      const { stdout } = await second.exec("hayloft", "status", "--json");
      expect(JSON.parse(stdout)).toMatchObject({ health: "healthy", merged_blobs: 1 });
    });

    test("runs as any user, and comes back after a kill although it has the same process id", async () => {
      for (const user of [
        { uid: 1000670000, gid: 0 },
        { uid: 1234, gid: 5678 },
      ]) {
        const options = withToken({ user, isReadOnly: true });
        // Kubernetes gives a new ext4 volume to the pod's fsGroup.
        if (user.gid !== 0) chownSync(options.mounts["/data"], 0, user.gid);
        mkdirSync(`${options.mounts["/data"]}/lost+found`, 0o700);
        const first = await startContainer(bundle, options).ready();
        expect((await first.request(`${URL}/blobs/photos/a`, "-XPUT", "--data", "kept", ...AS_ADMIN)).status).toBe(201);
        // Kubernetes also ignores the image's volumes, so /tmp is read-only here.
        expect(first.log).toMatch(/TMPDIR.*repairs will fail.*\/tmp/);
        await first.stop("SIGKILL");
        const second = await startContainer(bundle, options).ready();
        expect((await second.request(`${URL}/blobs/photos/a`, ...AS_ADMIN)).body).toBe("kept");
      }
    });

    test("ends on a signal as PID 1 even in a command that does not handle signals", async () => {
      const cmd = ["import", "-", "--bucket", "photos", "--server", URL];
      const container = startContainer(bundle, { cmd });
      await eventually(() => !container.signal("SIGTERM"), "the command to end");
      expect(await container.exited, container.log).toBe(143);
    });

    test("finds names in /etc/hosts and in DNS", async () => {
      const mounts = {
        "/etc/hosts": fileWith("127.0.0.1 listed.test\n"),
        "/etc/resolv.conf": fileWith("nameserver 127.0.0.1\n"),
      };
      const container = await startContainer(bundle, withToken({ mounts })).ready();
      const statusAt = (name) => container.exec("hayloft", "status", "--server", `http://${name}:7070`);
      expect(await statusAt("listed.test")).toMatchObject({ status: 0 });
      expect((await statusAt("served.test")).stderr).toContain("Cannot reach");
      const server = spawn(container.inNetwork(process.execPath, `${ROOT}/test/support/name-server.ts`));
      await server.stdout.getReader().read();
      expect(await statusAt("served.test")).toMatchObject({ status: 0 });
      server.kill();
    });

    test.if(has("openssl"))("serves TLS, and a command inside it still needs no flag", async () => {
      const { cert, key } = await makeCertificate("container");
      chmodSync(key, 0o644);
      const options = withToken({
        env: { HAYLOFT_TLS_CERT: "/run/secrets/cert", HAYLOFT_TLS_KEY: "/run/secrets/key" },
        mounts: { "/run/secrets/cert": cert, "/run/secrets/key": key },
      });
      const container = await startContainer(bundle, options).ready();
      expect((await container.request("https://127.0.0.1:7070/readyz", "--cacert", cert)).status).toBe(200);
      expect(await container.exec("hayloft", "status")).toMatchObject({ status: 0 });
    });

    test("says why it does not start without a token, or with files of another user", async () => {
      const ofRoot = tempDir();
      chmodSync(ofRoot, 0o755);
      for (const [options, message] of [
        [{ mounts: { "/data": volumeFor("/data") } }, /Anyone who reaches 0\.0\.0\.0.*--token-file/],
        [withToken({ mounts: { "/run/secrets/token": fileWith(TOKEN, 0o600) } }), /\/run\/secrets\/token.*permission/i],
        [withToken({ mounts: { "/data": ofRoot } }), /\/data.*permission/i],
      ]) {
        const container = startContainer(bundle, options);
        expect(await container.exited).toBeGreaterThan(0);
        expect(container.log).toMatch(message);
      }
    });
  });
});
