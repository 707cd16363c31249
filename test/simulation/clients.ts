/** The simulation's clients. Each answer that they get is checked against the history of what all of them have done. */
import { DamageError, StoreError } from "../../engine/errors.ts";
import { modifiedMsOf } from "../../engine/needle/blob-time.ts";
import { timeMsOf } from "../../engine/needle/stamp.ts";
import { reviseHeaders } from "../../src/blobs/revise.ts";
import { etagOf } from "../../src/blobs/service/blob-service.ts";
import { TAGGING } from "../../src/blobs/tags.ts";
import { History } from "../support/history.ts";
import { BUCKET, blobName, contentOf } from "../support/memory-host.ts";

const YEAR_MS = 365 * 24 * 3600_000;
const FILE_MS = 1_000_000_000_000;
const NAMES = Array.from({ length: 24 }, (_, at) => `blob-${at}`);
const LARGE_NAMES = Array.from({ length: 4 }, (_, at) => `large-${at}`);
/** These are written once, so that no later write hides their loss. */
const KEPT_NAMES = Array.from({ length: 6 }, (_, at) => `kept-${at}`);
/** These are written once, and then only their `LABELS` change, each of which is a stored header. */
const LABELLED_NAMES = ["labelled-0", "labelled-1"];
const LABELS = [TAGGING, "x-amz-acl"];
/** A lifecycle rule that is due deletes the blobs that have this tag. */
const DOOM_TAG = ["doom", "yes"];
const MOST_SPARED = 8;
/** A lifecycle rule that is due deletes the names that start so. */
export const DOOMED = "doomed-";
/** Two clocks that agree can be a second apart, and a host with a wrong one goes by readings that took up to 5 s. */
const EARLY_MS = 1100;
const LATE_MS = 6500;

class AlreadyThere extends StoreError {}

export class Clients {
  history = new History();
  /** By ETag. */
  bodies = new Map();
  /** By name, the stamp that a read has last found, and the tick at which that read began. */
  seen = new Map();
  #created = new Set();
  /** Its names are a blob's name and a label. */
  #labels = new History();
  /** By name, the Last-Modified of each labelled blob. */
  #modified = new Map();
  #spared = 0;
  #mustStay = new Set();
  /** A multipart upload that stays open through the whole storm. */
  #patient;

  constructor(simulation) {
    const { cluster, random, counts, plan } = simulation;
    Object.assign(this, { simulation, cluster, random, counts, plan, time: cluster.time });
  }

  /** What is there before the storm. */
  async prepare() {
    const { has, isWide } = this.plan;
    const host = this.cluster.hosts[0];
    const always = () => true;
    if (has.ttls) await host.blobs.learnTime();
    for (const [at, name] of isWide ? KEPT_NAMES.entries() : [])
      await this.#store(host, always, [[name, this.#content(host, has.ttls && at % 2 ? YEAR_MS : 0)]]);
    for (const name of has.revisions ? LABELLED_NAMES : [])
      await this.#store(host, always, [[name, this.#content(host)]]);
    if (has.large) this.#patient = await this.#beginUpload(host, "large-patient");
    if (!has.lifecycle) return;
    const rules = [
      { isEnabled: true, prefix: "", days: 365, uploadDays: 30 },
      { isEnabled: true, prefix: DOOMED, dateMs: this.time.nowMs - YEAR_MS },
      { isEnabled: true, prefix: "", tags: [DOOM_TAG], dateMs: this.time.nowMs - YEAR_MS },
    ];
    await host.buckets.set(BUCKET, "lifecycle", { rules, document: "rules" });
  }

  async run() {
    const { random, simulation } = this;
    const { has, isWide } = this.plan;
    const actions = [...Array(3).fill(this.#write), ...Array(4).fill(this.read), this.list, this.#create];
    if (has.large) actions.push(this.#upload, (...words) => this.read(...words, random.pick(LARGE_NAMES)));
    if (has.lifecycle) actions.push(this.#doom);
    if (has.revisions)
      actions.push(this.#revise, this.#label, (...words) => this.read(...words, random.pick(LABELLED_NAMES)));
    if (has.revisions && has.lifecycle) actions.push(this.#spare);
    if (isWide) actions.push((...words) => this.read(...words, random.pick(KEPT_NAMES)));
    const pauses = isWide ? [1, 100, 1000] : [1, 20, 250];
    while (simulation.isStormy) {
      await simulation.through((host, isAlive) => random.pick(actions).call(this, host, isAlive));
      await this.time.sleep(random.pick(pauses));
    }
  }

  /** Neither a wrong clock nor the sweep may have aborted the upload that has been open all along. */
  async finish() {
    if (this.#patient) await this.#complete(this.cluster.hosts[0], () => true, this.#patient);
  }

  async read(host, isAlive, name = this.random.pick(NAMES)) {
    const [began, labelsBegan] = [this.history.now(), this.#labels.now()];
    const mustStay = this.#mustStay.has(name);
    const found = await host.read(blobName(name), "all");
    const pieces = found && (await Array.fromAsync(host.large.bytesOf(found)).catch(lostPieces(name)));
    if (isAlive()) this.history.check(name, pieces && Buffer.concat(pieces).toString(), began, "A read");
    if (mustStay && !found && isAlive()) throw new Error(`${name} has expired by a tag that was removed.`);
    if (found && isAlive()) this.seen.set(name, { stamp: found.head.summary.stamp, began });
    if (found && isAlive() && LABELLED_NAMES.includes(name)) this.#checkLabels(name, found.head, labelsBegan);
    // Only a wide storm keeps a majority of the clocks right.
    if (found && this.plan.isWide && timeMsOf(found.head.summary.stamp) > this.time.nowMs + 60_000)
      throw new Error(`${name} has a stamp from the future.`);
    this.counts.reads++;
  }

  async list(host, isAlive) {
    const began = this.history.now();
    const listed = new Map();
    for (let after = ""; after !== null; ) {
      const page = await host.blobs.list(BUCKET, { prefix: "", after, limit: this.random.pick([5, 100]) });
      for (const { name, etag } of page.blobs) listed.set(name, this.bodies.get(etag) ?? "an unknown body");
      after = page.next;
    }
    if (isAlive())
      for (const name of this.history.names) this.history.check(name, listed.get(name), began, "A listing");
  }

  #content(host, ttlMs = 0) {
    const content = contentOf(`<${this.history.now()}>`.padEnd(this.random.below(600), "."));
    // The longer bodies are compressed. Some of each kind also record a time, as imported files do.
    if (content.body.length % 4 === 0) content.fileMs = FILE_MS;
    this.bodies.set(etagOf(content), content.body.toString());
    return ttlMs
      ? { ...content, expiresMs: host.blobs.time.expiryOf(ttlMs), promisedMs: this.time.nowMs + ttlMs }
      : content;
  }

  async #store(host, isAlive, writes) {
    const begun = writes.map(([name, content]) => {
      const write = this.history.begin(name, content?.body.toString());
      const { expiresMs, promisedMs } = content ?? {};
      if (name.startsWith(DOOMED)) write.mayExpire();
      if (expiresMs) {
        this.time.after(
          Math.max(0, Math.max(expiresMs - EARLY_MS, promisedMs - LATE_MS - EARLY_MS) - this.time.nowMs),
          write.mayExpire,
        );
        this.time.after(Math.max(expiresMs, promisedMs) + LATE_MS - this.time.nowMs, write.expired);
      }
      return write;
    });
    await host.write(writes.map(([name, content]) => ({ name: blobName(name), content })));
    if (!isAlive()) return;
    for (const write of begun) write.acknowledged();
    this.counts.writes++;
  }

  async #write(host, isAlive) {
    const { random } = this;
    if (this.plan.has.ttls) await host.blobs.learnTime();
    const names = new Set(Array.from({ length: random.pick([1, 1, 3]) }, () => random.pick(NAMES)));
    // Half of the names are never deleted, so that no delete of unknown outcome can excuse their absence.
    const mayGo = (name) => NAMES.indexOf(name) % 2 === 0;
    const ttlMsOf = (name) => (this.plan.has.ttls ? random.pick([0, YEAR_MS, mayGo(name) ? 3000 : 0]) : 0);
    const contentFor = (name) => (mayGo(name) && random.chance(0.4) ? undefined : this.#content(host, ttlMsOf(name)));
    return this.#store(
      host,
      isAlive,
      [...names].map((name) => [name, contentFor(name)]),
    );
  }

  /** A change of headers is not in the history of bodies, so a read fails if one has undone a write or a delete. */
  async #revise(host, isAlive) {
    const { random } = this;
    const name = random.pick(this.plan.has.large && random.chance(0.5) ? LARGE_NAMES : NAMES);
    const content =
      (name === LARGE_NAMES[0] || NAMES.indexOf(name) % 2 === 0) && random.chance(0.5)
        ? undefined
        : this.#content(host);
    const race = async (other, isOtherAlive) => {
      await this.time.sleep(random.below(30));
      await this.#store(other, isOtherAlive, [[name, content]]);
    };
    const racing = random.chance(0.5) && this.simulation.through(race);
    await this.#setHeader(host, name, TAGGING, `at=${this.history.now()}`);
    await racing;
    await this.read(host, isAlive, name);
  }

  /** Changes both labels of a blob at once, through two hosts. */
  async #label() {
    const name = this.random.pick(LABELLED_NAMES);
    const change = (label) => async (host, isAlive) => {
      if (host.blobs.format < 2) return;
      const value = `at=${this.#labels.now()}`;
      const write = this.#labels.begin(`${name} ${label}`, value);
      if (!(await this.#setHeader(host, name, label, value)) && isAlive()) throw new Error(`${name} is gone.`);
      if (isAlive()) write.acknowledged();
    };
    await Promise.all(LABELS.map((label) => this.simulation.through(change(label))));
  }

  /** A blob whose tag has been removed in time must stay, whenever the sweep has read it. */
  async #spare(host, isAlive) {
    if (host.blobs.format < 2 || this.#spared === MOST_SPARED) return;
    const name = `spared-${this.#spared++}`;
    const content = { ...this.#content(host), headers: [[TAGGING, DOOM_TAG.join("=")]] };
    this.history.begin(name, content.body.toString()).mayExpire();
    await host.write([{ name: blobName(name), content }]);
    await this.time.sleep(this.random.pick([0, 500, 5000]));
    if (this.simulation.isStormy && (await this.#setHeader(host, name, TAGGING, "doom=no")) && isAlive())
      this.#mustStay.add(name);
  }

  async #setHeader(host, name, header, value) {
    if (host.blobs.format < 2) return false;
    const revision = ({ headers }) => [...headers.filter(([other]) => other !== header), [header, value]];
    const isThere = await reviseHeaders(host, host.blobs.locate(blobName(name)), revision);
    if (isThere) this.counts.revisions++;
    return isThere;
  }

  #checkLabels(name, { headers, summary }, began) {
    for (const label of LABELS) this.#labels.check(`${name} ${label}`, new Map(headers).get(label), began, "A read");
    const second = Math.floor(modifiedMsOf(summary) / 1000);
    if ((this.#modified.get(name) ?? second) !== second) throw new Error(`${name} has another Last-Modified.`);
    this.#modified.set(name, second);
  }

  #doom(host, isAlive) {
    return this.#store(host, isAlive, [[DOOMED + this.random.below(3), this.#content(host)]]);
  }

  async #create(host, isAlive) {
    const name = `once-${Math.floor((this.time.nowMs % 25_000) / 3000)}`;
    const content = this.#content(host);
    const write = this.history.begin(name, content.body.toString());
    await host.write([{ name: blobName(name), content }], (current) => {
      if (!current) return;
      write.refused();
      throw new AlreadyThere();
    });
    if (!isAlive()) return;
    write.acknowledged();
    if (this.#created.has(name)) throw new Error(`${name} was created twice.`);
    this.#created.add(name);
  }

  /** A multipart upload is completed through any host, or aborted, or both at once. */
  async #upload(host, isAlive) {
    const { random } = this;
    const name = random.pick(LARGE_NAMES);
    if (name === LARGE_NAMES[0] && random.chance(0.5)) return this.#store(host, isAlive, [[name, undefined]]);
    const begun = await this.#beginUpload(host, name);
    await this.time.sleep(random.pick([0, 0, 2000]));
    if (random.chance(0.2)) void this.simulation.through((other) => other.large.uploads.close(begun.upload));
    await this.simulation.through((other, isOtherAlive) => this.#complete(other, isOtherAlive, begun));
  }

  async #beginUpload(host, name) {
    const { uploads } = host.large;
    const { body, ...description } = this.#content(host);
    const upload = await uploads.begin(host.blobs.locate(blobName(name)), true, {});
    const put = (number, bytes) => uploads.putPart(upload, number, [bytes], (part) => part);
    if (this.random.chance(0.2)) await put(1, Buffer.from("an attempt that is replaced"));
    const parts = [await put(1, body.subarray(0, 2)), await put(2, body.subarray(2))];
    return { name, upload, parts, body, blob: { ...description, blobBytes: body.length, partCount: 2 } };
  }

  async #complete(host, isAlive, { name, upload, parts, body, blob }) {
    this.bodies.set(etagOf(blob), body.toString());
    const write = this.history.begin(name, body.toString());
    await host.large.uploads.complete(upload, parts, blob);
    if (isAlive()) write.acknowledged();
    this.counts.uploads++;
  }
}

/** A piece that a majority says is absent is lost, which no fault excuses. */
function lostPieces(name) {
  return (error) => {
    throw error instanceof DamageError && /part of the blob/.test(error.message)
      ? new Error(`${name} lacks a piece.`)
      : error;
  };
}
