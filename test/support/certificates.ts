import { readFileSync } from "node:fs";
import { must, tempDir } from "./processes.ts";

/** A self-signed certificate for 127.0.0.1. It needs openssl. */
export async function makeCertificate(name) {
  const [cert, key] = ["crt", "key"].map((end) => `${tempDir()}/${name}.${end}`);
  const subject = ["-subj", `/CN=${name}`, "-addext", "subjectAltName=IP:127.0.0.1"];
  const newKey = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", key];
  await must("openssl", "req", "-x509", ...newKey, "-out", cert, ...subject);
  return { cert, key, pem: readFileSync(cert, "utf8") };
}
