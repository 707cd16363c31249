import type { EtcdOptions } from "../../cluster/directory/etcd-client.ts";
import { EtcdDirectory } from "../../cluster/directory/etcd-directory.ts";
import type { FlagName, Settings } from "./flags.ts";
import { type OnReload, readPem, readTypedFile } from "./typed-file.ts";
import { UsageError } from "./usage-error.ts";

export const ETCD_FLAGS: FlagName[] = [
  "etcd",
  "etcd-prefix",
  "etcd-ca",
  "etcd-cert",
  "etcd-key",
  "etcd-user",
  "etcd-password-file",
];

/** The directory in etcd that the flags name. Undefined without `--etcd`. */
export function directoryOf(settings: Settings, onReload?: OnReload): EtcdDirectory | undefined {
  const {
    etcd: endpoints,
    "etcd-ca": ca,
    "etcd-cert": cert,
    "etcd-key": key,
    "etcd-user": name,
    "etcd-password-file": passwordFile,
  } = settings;
  if (!endpoints?.length) return undefined;
  if (settings.peers?.length) throw new UsageError("Give --peers or --etcd, not both.");
  if (!cert !== !key) throw new UsageError("--etcd-cert and --etcd-key go together.");
  if (!name !== !passwordFile) throw new UsageError("--etcd-user and --etcd-password-file go together.");
  const read = (): Pick<EtcdOptions, "tls" | "user"> => ({
    tls: {
      ca: ca && readPem(ca, "certificate"),
      cert: cert && readPem(cert, "certificate"),
      key: key && readPem(key, "private key"),
    },
    user: name && passwordFile ? { name, password: readTypedFile(passwordFile, "password file").trim() } : undefined,
  });
  const options = { endpoints, ...read() };
  const files = [ca, cert, key, passwordFile].filter(Boolean);
  if (files.length > 0) onReload?.("the files for etcd", files, () => Object.assign(options, read()));
  return new EtcdDirectory(options, settings["etcd-prefix"] ?? "/hayloft");
}
