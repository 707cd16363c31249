import { writeFileSync } from "node:fs";
import { eventually, freePort, run, spawn, tempDir } from "../../support/processes.ts";
import { KEY, send } from "../../support/s3.ts";
import { LOAD_CORE, must, SERVER_CORE } from "../machine.ts";
import { fill } from "../wrk.ts";

const WEED = Bun.which("weed");
const LOOPBACK = ["-ip=127.0.0.1", "-ip.bind=127.0.0.1"];
const QUIET = { stdout: "ignore", stderr: "ignore" };

export async function seaweedVersion() {
  if (!WEED) return "SeaweedFS is absent";
  return `SeaweedFS ${/\d+\.\d+/.exec((await must([WEED, "version"])).stdout)[0]}`;
}

/** A master, which the load never touches, and a volume server for each copy. */
export async function startSeaweed({ copies = 1, core = SERVER_CORE } = {}) {
  if (!WEED) return undefined;
  const ports = async () => [await freePort(), await freePort()];
  const [port, grpc] = await ports();
  const masterFlags = [`-port=${port}`, `-port.grpc=${grpc}`, `-mdir=${tempDir()}`, "-peers=none", "-telemetry=false"];
  const master = spawn([...LOAD_CORE, WEED, "master", ...LOOPBACK, ...masterFlags], QUIET);
  const volumes = [];
  for (let copy = 0; copy < copies; copy++) {
    const [own, ownGrpc] = await ports();
    const flags = [`-port=${own}`, `-port.grpc=${ownGrpc}`, `-dir=${tempDir()}`, `-master=127.0.0.1:${port}.${grpc}`];
    const start = () => spawn([...core, WEED, "volume", ...LOOPBACK, ...flags, "-max=64", "-preStopSeconds=0"], QUIET);
    volumes.push({ url: `http://127.0.0.1:${own}`, start, child: start() });
  }
  const [first] = volumes;
  const end = (child, signal) => child.kill(signal) ?? child.exited;

  const seaweed = {
    url: first.url,
    pid: () => first.child.pid,
    /** A path for a billion ids that are assigned beforehand, in one volume. */
    async assign() {
      const ask = () => fetch(`http://127.0.0.1:${port}/dir/assign?count=1000000000&replication=00${copies - 1}`);
      const { fid } = await eventually(async () => {
        const answer = await ask().then(
          (response) => response.json(),
          () => undefined,
        );
        return answer?.fid && answer;
      }, "SeaweedFS");
      return `/${fid}_%d`;
    },
    /** Gives the load that reads them. */
    async fill(bytes, keys) {
      const path = await seaweed.assign();
      await fill(first.url, { path, bytes }, 0, keys);
      return { path, keys };
    },
    async restart(path) {
      await end(first.child, "SIGTERM");
      first.child = first.start();
      await eventually(
        async () => (await fetch(first.url + path.replace("%d", 0)).catch(() => undefined))?.ok,
        "SeaweedFS",
      );
    },
    stop: () => Promise.all([master, ...volumes.map(({ child }) => child)].map((child) => end(child, "SIGKILL"))),
  };
  return seaweed;
}

/** Its master, volume server, filer and S3 gateway in one process. It has the bucket "bench". */
export async function startSeaweedS3() {
  if (!WEED) return undefined;
  const dir = tempDir();
  const credentials = [{ accessKey: KEY.accessKeyId, secretKey: KEY.secretAccessKey }];
  writeFileSync(`${dir}/s3.json`, JSON.stringify({ identities: [{ name: "bench", credentials, actions: ["Admin"] }] }));
  const ports = {};
  for (const part of ["master", "volume", "filer", "s3"])
    for (const name of [`${part}.port`, `${part}.port.grpc`]) ports[name] = await freePort();
  const help = Object.values(await run([WEED, "server", "-h"])).join();
  const flags = [
    ...Object.entries(ports).map(([name, port]) => `-${name}=${port}`),
    ...["-master.telemetry=false", "-master.peers=none", "-volume.max=64"],
    // Which further ports there are to turn off depends on the release.
    ...["-s3.port.iceberg", "-s3.port.lance"].filter((flag) => help.includes(flag)).map((flag) => `${flag}=0`),
  ];
  const words = [WEED, "server", ...LOOPBACK, `-dir=${dir}`, "-s3", `-s3.config=${dir}/s3.json`, ...flags];
  const child = spawn([...SERVER_CORE, ...words], { ...QUIET, cwd: dir });
  const url = `http://127.0.0.1:${ports["s3.port"]}`;
  // The first uploads of several chunks fail, while the volume server joins and the bucket gets its volumes.
  const upload = () =>
    send(url, "PUT", "/bench").then(() => send(url, "PUT", "/bench/first", { body: Buffer.alloc(50e6) }));
  await eventually(async () => (await upload().catch(() => undefined))?.status === 200, "SeaweedFS", 30_000);
  return { s3Url: url, data: dir, child };
}
