import { must, SERVER_CORE } from "../machine.ts";

const FIO = Bun.which("fio");

export async function fioVersion() {
  return FIO ? (await must([FIO, "--version"])).stdout.trim() : "fio is absent";
}

/** The disk's own limit: direct random reads a second, 32 at a time. `sizes` is like "8k/70:64k/30". */
export function fioRate(path, sizeBytes, sizes, seconds) {
  const job = [
    "--name=limit",
    `--filename=${path}`,
    `--size=${sizeBytes}`,
    `--bssplit=${sizes}`,
    `--runtime=${seconds}`,
  ];
  const how = [
    "--rw=randread",
    "--direct=1",
    "--ioengine=libaio",
    "--iodepth=32",
    "--time_based",
    "--randrepeat=0",
    "--norandommap",
  ];
  return (
    FIO &&
    (async () => {
      const { stdout } = await must([...SERVER_CORE, FIO, ...job, ...how, "--output-format=json"]);
      return JSON.parse(stdout.slice(stdout.indexOf("{"))).jobs[0].read.iops;
    })
  );
}
