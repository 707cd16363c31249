import { expect, test } from "bun:test";
import { prevailing } from "../../../../src/cluster/directory/forks.ts";
import { edited } from "../../../../src/cluster/directory/map-changes.ts";
import { emptyMap, newEntry, placeFounders } from "../../../../src/cluster/map/cluster-map.ts";

const founded = emptyMap("id", 1, 12);
founded.members = [0, 1, 2, 3].map((at) => newEntry({ url: `http://h${at}`, zone: `z${at}` }, 1e12));
placeFounders(founded, [[0, 1, 2]]);
// The first edit puts the replicas in their lasting order.
const root = edited(founded, (draft) => Object.assign(draft, { isBalancing: true }));
const branches = {
  moved: edited(root, (draft) => draft.replicas.splice(0, 1, [0, 1, 3])),
  stayed: edited(root, (draft) => Object.assign(draft.members[3], { role: "read-only" })),
};
const STATES = { filled: {}, readdressed: { unfilled: [0], moved: [0] }, emptied: { unfilled: [0] } };

test.each([
  [["moved filled", "stayed filled", "stayed emptied", "moved filled"], "moved"],
  [["stayed emptied", "moved readdressed", "moved filled", "moved filled"], "moved"],
  [["stayed emptied", "moved emptied", "moved filled", "moved filled"], undefined],
  [["stayed filled", "moved readdressed", "absent", "moved filled"], undefined],
  [["stayed readdressed", "moved readdressed", "moved filled", "moved readdressed"], "moved"],
  [["absent", "stayed readdressed", "stayed filled", "absent"], undefined],
  [["moved emptied", "stayed readdressed", "stayed filled", "moved filled"], undefined],
  [["stayed filled", "stayed readdressed", "moved filled", "moved filled"], undefined],
])("among the hosts %j, the branch that prevails is %p", (hosts, winner) => {
  const hellos = hosts.flatMap((host, member) => {
    const [branch, state] = host.split(" ");
    return state ? [{ member, release: {}, map: branches[branch], ...STATES[state] }] : [];
  });
  expect(prevailing(branches.moved, branches.stayed, hellos)).toBe(branches[winner]);
  expect(prevailing(branches.stayed, branches.moved, hellos)).toBe(branches[winner]);
});
