import { compile, root, thisPlatform } from "./binary.ts";

await compile(`${root}/dist/hayloft`, thisPlatform);
console.error("Wrote dist/hayloft");
