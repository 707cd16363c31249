/** Compiles the single binary. */
import { renameSync } from "node:fs";
import { resolve } from "node:path";
import type { BunPlugin } from "bun";

export const root = resolve(import.meta.dir, "..");

export interface Platform {
  /** LMDB's addon for it. */
  addon: string;
  /** Bun for it, if it is not this machine's. */
  foreign?: { target: Bun.Build.CompileTarget; executablePath: string };
}

export const thisPlatform: Platform = {
  addon: `${root}/node_modules/@lmdb/lmdb-${process.platform}-${process.arch}/node.napi.glibc.node`,
};

/**
 * Packages look for their addons at run time, where the binary has no node_modules. LMDB's is embedded as a file. The others
 * only speed up CBOR and MessagePack, which work without them.
 */
function embedAddons(addon: string): BunPlugin {
  const loader = JSON.stringify(`${root}/build/load-addon.ts`);
  return {
    name: "embed-addons",
    setup(build) {
      build.onResolve({ filter: /^node-gyp-build-optional-packages$/ }, ({ importer }) => ({
        path: importer.includes("/node_modules/lmdb/") ? "lmdb" : "none",
        namespace: "addon",
      }));
      build.onLoad({ filter: /./, namespace: "addon" }, ({ path }) => ({
        contents:
          path === "lmdb"
            ? `import file from ${JSON.stringify(addon)} with { type: "file" };
               import { loadAddon } from ${loader};
               export default () => loadAddon(file);`
            : `module.exports = () => { throw new Error("not embedded"); };`,
        loader: "js",
      }));
    },
  };
}

/** Returns the paths of all the files that the bundler read. */
export async function compile(outfile: string, { addon, foreign }: Platform): Promise<string[]> {
  const { metafile } = await Bun.build({
    entrypoints: ["main", "worker", "serving-thread"].map((name) => `${root}/src/${name}.ts`),
    plugins: [embedAddons(addon)],
    format: "esm",
    splitting: true,
    bytecode: true,
    metafile: true,
    define: { "process.env.NODE_ENV": '"production"' },
    compile: {
      ...foreign,
      outfile: `${outfile}.tmp`,
      // Files in the operator's working directory must not change how the binary runs.
      autoloadDotenv: false,
      autoloadBunfig: false,
    },
  });
  // A running binary cannot be overwritten, but it can be replaced.
  renameSync(`${outfile}.tmp`, outfile);
  if (!metafile) throw new Error("Bun did not say which files it bundled.");
  return Object.keys(metafile.inputs).map((path) => resolve(path));
}
