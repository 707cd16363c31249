/** What a limited key costs, against the admin's credential on the same server. */
import { ADMIN_TOKEN, createKey, putPolicy, statement, tokenFlags } from "../../support/keys.ts";
import { tempDir } from "../../support/processes.ts";
import { KEY, serveS3 } from "../../support/s3.ts";
import { must, SERVER_CORE } from "../machine.ts";
import { batches, gets, NO_MERGES, puts } from "../peers/hayloft.ts";
import { compare } from "../report.ts";
import { fill, inTurn, WARM_UP_SECONDS, wrk } from "../wrk.ts";
import { signedLoad } from "./s3.ts";

const BLOBS = 15_000;
const OTHER_KEYS = 1000;
/** The differences are small, so the runs are short and many. */
const ROUNDS = 9;

export async function limitedKeys() {
  const server = await serveS3(tempDir(), [...NO_MERGES, ...tokenFlags()], { prefix: SERVER_CORE });
  for (let at = 0; at < OTHER_KEYS; at++) await createKey(server, `other-${at}`, { write: [`other-${at}`] });
  const key = await createKey(server, "app", { read: ["logos", "styles"], write: ["bench/photos/", "new/photos/"] });
  await fill(server.url, { ...batches("bench", 4096, 250), token: ADMIN_TOKEN }, 0, BLOBS);

  const ratesOf = async (url, limited, admin) => {
    const runs = {};
    for (const [name, load] of Object.entries({ limited, admin })) {
      await wrk(url, WARM_UP_SECONDS, load);
      runs[name] = () => must(["sync"]).then(async () => (await wrk(url, 1, load)).perSecond);
    }
    return inTurn(runs, ROUNDS);
  };
  const native = (load) => ratesOf(server.url, { ...load, token: key.token }, { ...load, token: ADMIN_TOKEN });
  const signed = (credentials) => signedLoad(server.s3Url, "GET", "photos", BLOBS, credentials);
  const note = (measure, { limited, admin }) => compare(measure, limited, "the admin", admin);
  note("cached GET with a limited key", await native(gets("bench", BLOBS)));
  note("signed S3 GET with a limited key", await ratesOf(server.s3Url, signed(key.credentials), signed(KEY)));
  const outside = { NotIpAddress: { "aws:SourceIp": "127.0.0.0/8" } };
  await putPolicy(
    server,
    "bench",
    statement("Allow", "*", "s3:GetObject", "bench/public/*"),
    statement("Deny", "*", "s3:*", "bench/private/*", outside),
  );
  note("cached GET with a limited key, in a bucket that has a policy", await native(gets("bench", BLOBS)));
  note("synced PUT with a limited key", await native(puts("new", 4096)));
}
