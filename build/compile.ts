/** Writes the single binary, dist/hayloft. */
import { renameSync } from "node:fs";
import { resolve } from "node:path";
import type { BunPlugin } from "bun";

const root = resolve(import.meta.dir, "..");
const addon = `${root}/node_modules/@lmdb/lmdb-${process.platform}-${process.arch}/node.napi.glibc.node`;

/**
 * Packages look for their addons at run time, where the binary has no node_modules. LMDB's is named by a literal path,
 * which embeds it. The others only speed up CBOR and MessagePack, which work without them.
 */
const embedAddons: BunPlugin = {
  name: "embed-addons",
  setup(build) {
    build.onResolve({ filter: /^node-gyp-build-optional-packages$/ }, ({ importer }) => ({
      path: importer.includes("/node_modules/lmdb/") ? "lmdb" : "none",
      namespace: "addon",
    }));
    build.onLoad({ filter: /./, namespace: "addon" }, ({ path }) => ({
      contents:
        path === "lmdb"
          ? `module.exports = () => require(${JSON.stringify(addon)});`
          : `module.exports = () => { throw new Error("not embedded"); };`,
      loader: "js",
    }));
  },
};

await Bun.build({
  entrypoints: [`${root}/src/main.ts`, `${root}/src/worker.ts`],
  plugins: [embedAddons],
  format: "esm",
  splitting: true,
  bytecode: true,
  define: { "process.env.NODE_ENV": '"production"' },
  compile: {
    outfile: `${root}/dist/hayloft.tmp`,
    // Files in the operator's working directory must not change how the binary runs.
    autoloadDotenv: false,
    autoloadBunfig: false,
  },
});
// A running binary cannot be overwritten, but it can be replaced.
renameSync(`${root}/dist/hayloft.tmp`, `${root}/dist/hayloft`);
console.error("Wrote dist/hayloft");
