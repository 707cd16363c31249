import type { Credentials } from "../../cluster/wire/link.ts";
import type { Settings } from "./flags.ts";
import { readPem, readToken } from "./typed-file.ts";

export function credentialsOf({ "token-file": tokenFile, "tls-ca": caFile }: Settings): Credentials {
  return { token: tokenFile && readToken(tokenFile), ca: caFile && readPem(caFile, "certificate") };
}
