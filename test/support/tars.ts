/** Builds tars block by block, including those that no program would write. */

export const TAR_END = Buffer.alloc(1024);

export function padded(bytes) {
  return Buffer.concat([Buffer.from(bytes)], Math.ceil(Buffer.byteLength(bytes) / 512) * 512);
}

/** Sets a header's checksum, in place. */
export function sealed(block) {
  block.fill(" ", 148, 156);
  const sum = block.subarray(0, 512).reduce((total, byte) => total + byte, 0);
  block.write(`${sum.toString(8).padStart(6, "0")}\0`, 148);
  return block;
}

export function tarHeader(name, sizeBytes, type = "0") {
  const block = Buffer.alloc(512);
  block.write(name, 0, 100);
  block.write(sizeBytes.toString(8).padStart(11, "0"), 124, 12);
  block.write(type, 156, 1);
  block.write("ustar\x0000", 257);
  return sealed(block);
}

function paxRecord([key, value]) {
  const rest = Buffer.byteLength(` ${key}=${value}\n`);
  return `${rest + String(rest + String(rest).length).length} ${key}=${value}\n`;
}

export function tarEntry(name, body, { type = "0", pax } = {}) {
  const before = pax ? [tarEntry("pax", Object.entries(pax).map(paxRecord).join(""), { type: "x" })] : [];
  return Buffer.concat([...before, tarHeader(name, Buffer.byteLength(body), type), padded(body)]);
}
