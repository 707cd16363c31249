/**
 * Which release a member runs, and which versions of the protocol between hosts it speaks. Hosts of different releases work side by
 * side, so a feature of a later protocol is used only with members that are known to have it. The protocol's version has nothing to
 * do with the format of the files on disk.
 *
 *   1  release 0.1.0, whose greetings name no release
 *   2  adds clocks and stalls in greetings, ballots for conditional writes, reports for `status`, changes of address, and `upgrade`
 *   3  adds quick reads, `usage`, the members' sites, and the job "build"
 */
import { version } from "../../../package.json";

export interface Release {
  name: string;
  protocols: number[];
  /** The format of the member's store. It is absent if the release knows only format 1. */
  format?: number;
}

export const OWN_RELEASE: Release = { name: version, protocols: [1, 2, 3] };
export const FIRST_RELEASE: Release = { name: "0.1.0", protocols: [1] };
