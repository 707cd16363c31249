import { afterAll } from "bun:test";
import { cleanUp } from "./processes.ts";
import { printNotices } from "./programs.ts";

afterAll(cleanUp);
afterAll(printNotices);
