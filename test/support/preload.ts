import { afterAll, setDefaultTimeout } from "bun:test";
import { cleanUp } from "./processes.ts";

// Only a guard against a hang: no test passes or fails by its speed.
setDefaultTimeout(180_000);
afterAll(cleanUp);
