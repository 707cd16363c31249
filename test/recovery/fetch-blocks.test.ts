import { expect, test } from "bun:test";
import { BusyError, DamageError } from "../../engine/errors.ts";
import { fetchAttributes } from "../../recovery/fetch/fetch-blocks.ts";

test("a peer is told of damaged attributes, and not of a read that has merely failed", async () => {
  const told = [];
  const peerOf = (name, readFile) => ({ name, readFile, reportDamage: async () => told.push(name) });
  const holders = [
    peerOf("busy", () => Promise.reject(new BusyError("The version has changed."))),
    peerOf("rotten", async () => Buffer.from("no attributes")),
    peerOf("unreadable", () => Promise.reject(new DamageError("A sector is bad."))),
  ];
  const fetching = fetchAttributes({ group: 0, cut: "1", holders }, { fetched: async () => {} });
  await expect(fetching).rejects.toThrow("The version has changed.");
  expect(told).toEqual(["rotten", "unreadable"]);
});
