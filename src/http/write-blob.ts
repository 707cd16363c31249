/**
 * The native API's writes: PUT, DELETE, POST and batches. A handler checks the name and the headers before it reads the body,
 * and answers only once the blob service has synced the write. All parts of a form are checked before any is stored.
 */

import { randomBytes } from "node:crypto";
import { noteWork } from "../../engine/concurrency/collector.ts";
import { InputError } from "../../engine/errors.ts";
import { type Address, type BlobName, checkBucket } from "../../engine/needle/address.ts";
import { type BlobContent, MAX_BODY_BYTES, MAX_COOKIE_BYTES } from "../../engine/needle/needle.ts";
import type { Permit } from "../access/permit.ts";
import type { Description } from "../blobs/large/uploads.ts";
import { etagOf, md5Of } from "../blobs/service/blob-service.ts";
import type { WriteCondition } from "../blobs/service/blob-source.ts";
import { emptyReply, jsonReply, type Reply, type Request } from "../net/exchange.ts";
import type { Fields } from "../net/syntax.ts";
import { checkWriteConditions, conditionsOf } from "../web/conditions.ts";
import { FORM_LIMIT, type FormPart, formPartsOf, isForm, likelyPartsIn } from "../web/form-parts.ts";
import { Problem } from "../web/problem.ts";
import { ARRIVED_BYTES, BLOB_LIMIT, limited, withBody } from "../web/request-body.ts";
import { blobNameOf, type Query, queryOf, type RequestTarget } from "../web/request-target.ts";
import {
  checkMd5,
  checkUploadHeaders,
  contentOf,
  descriptionOf,
  type UploadHeaders,
  uploadHeadersOf,
} from "../web/upload-headers.ts";
import type { BlobApi } from "./blob-api.ts";
import { NO_SUCH_BLOB } from "./read-blob.ts";

interface Upload {
  name: BlobName;
  address: Address;
  content: BlobContent;
}

interface Result {
  name: string;
  alt: string;
  size: number;
  etag: string;
}

function resultOf({ name: { name, alt }, content }: Upload): Result {
  return { name, alt, size: content.body.length, etag: etagOf(content) };
}

/** What a request says about the one blob in its body. */
interface Intent {
  name: BlobName;
  address: Address;
  headers: UploadHeaders;
  cookie: string;
  condition?: WriteCondition;
}

async function storeBody(
  { blobs, large, spools }: BlobApi,
  request: Request,
  permit: Permit,
  intent: Intent,
): Promise<Result> {
  const { name, address, headers, cookie, condition } = intent;
  const sizeBytes = request.body.lengthBytes;
  const confirm = (): Promise<void> | undefined =>
    permit.confirmIfSlow({ action: "PutObject", bucket: name.bucket, name: name.name });
  if (headers.ttlSeconds !== undefined) await blobs.learnTime();
  if (sizeBytes !== undefined && sizeBytes <= MAX_BODY_BYTES) {
    // A small body is here already, unless its client waits to be asked for it.
    if (sizeBytes > ARRIVED_BYTES || request.body.isHeldBack) await blobs.checkRoom({ address, sizeBytes });
    return withBody(spools, request.body, BLOB_LIMIT, async (body) => {
      const confirming = confirm();
      if (confirming !== undefined) await confirming;
      const upload = { name, address, content: contentOf(headers, name.name, cookie, body, blobs.time) };
      const result = resultOf(upload);
      await blobs.write([upload], condition);
      blobs.releaseBody(body);
      return result;
    });
  }
  const describe = (md5: string): Description => descriptionOf(headers, name.name, cookie, md5, blobs.time);
  const stored = await large.put({
    address,
    source: limited(request.body.forSpool(), sizeBytes),
    sizeBytes,
    confirm,
    describe,
    condition,
  });
  return { name: name.name, alt: name.alt, size: stored.blobBytes, etag: etagOf(stored) };
}

function checkPut(permit: Permit, { bucket, name }: BlobName): void {
  permit.check({ action: "PutObject", bucket, name });
}

function conditionOf(headers: Fields): WriteCondition | undefined {
  const conditions = conditionsOf(headers);
  return conditions && ((current) => checkWriteConditions(conditions, current?.summary));
}

function chosenCookie(query: Query): string {
  const cookie = query.get("cookie");
  if (cookie === undefined) return "";
  if (/^[\w-]{8,}$/.test(cookie) && cookie.length <= MAX_COOKIE_BYTES) return cookie;
  throw new InputError(`A cookie is 8 to ${MAX_COOKIE_BYTES} characters out of A-Z, a-z, 0-9, '_' and '-'.`);
}

export async function putBlob(api: BlobApi, request: Request, target: RequestTarget, permit: Permit): Promise<Reply> {
  const query = queryOf(target);
  const name = blobNameOf(target, query);
  checkPut(permit, name);
  const cookie = chosenCookie(query);
  const headers = uploadHeadersOf(request.headers);
  const address = api.blobs.locate(name);
  checkUploadHeaders(headers);
  if (request.headers.has("content-range")) throw new InputError("A blob is written whole. Leave out Content-Range.");
  const condition = conditionOf(request.headers);
  const result = await storeBody(api, request, permit, { name, address, headers, cookie, condition });
  return {
    status: 201,
    headers: { "content-type": "application/json", etag: result.etag },
    body: JSON.stringify(result),
  };
}

export async function deleteBlob(
  { blobs }: BlobApi,
  request: Request,
  target: RequestTarget,
  permit: Permit,
): Promise<Reply> {
  const query = queryOf(target);
  const name = blobNameOf(target, query);
  const question = { action: "DeleteObject", bucket: name.bucket, name: name.name } as const;
  permit.check(question);
  const cookie = permit.caller?.needsCookies && query.get("cookie");
  const condition = conditionOf(request.headers);
  const withCookie: WriteCondition = (blob) => {
    if (blob && !permit.allows({ ...question, blob, cookie })) throw new Problem(404, NO_SUCH_BLOB);
    return condition?.(blob);
  };
  await blobs.write(
    [{ address: blobs.locate(name), content: undefined }],
    cookie === undefined ? condition : withCookie,
  );
  return emptyReply(204);
}

/** The request's metadata, Cache-Control, TTL and time are defaults for its parts. Its other headers describe the form. */
function headersOfPart(request: UploadHeaders, part: FormPart): UploadHeaders {
  const own = uploadHeadersOf(part.headers);
  const inherited = request.stored.filter(([name]) => !name.startsWith("content-"));
  const { ttlSeconds, fileMs } = request;
  return { ttlSeconds, fileMs, ...own, stored: [...new Map([...inherited, ...own.stored])] };
}

/** Stores an upload for each part of the request's form, all under one sync for each lane. */
function storeForm(
  { blobs, spools }: BlobApi,
  request: Request,
  permit: Permit,
  headers: UploadHeaders,
  cookie: string,
  nameOf: (part: FormPart) => BlobName,
): Promise<Upload[]> {
  const store = async (body: Buffer): Promise<Upload[]> => {
    if (headers.md5 !== undefined) checkMd5(headers, md5Of(body));
    await Promise.all([blobs.learnTime(), permit.renew()]);
    const uploads = formPartsOf(body, headers.contentType ?? "").map((part, at) => {
      try {
        const name = nameOf(part);
        checkPut(permit, name);
        const partHeaders = headersOfPart(headers, part);
        checkUploadHeaders(partHeaders);
        return {
          name,
          address: blobs.locate(name),
          content: contentOf(partHeaders, part.filename ?? "", cookie, part.body, blobs.time),
        };
      } catch (error) {
        if (error instanceof InputError) error.message = `Part ${at + 1}: ${error.message}`;
        throw error;
      }
    });
    noteWork(uploads.length - 1);
    await blobs.write(uploads, conditionOf(request.headers));
    return uploads;
  };
  return withBody(spools, request.body, FORM_LIMIT, (body) =>
    spools.partTurns.run(likelyPartsIn(body), () => store(body)),
  );
}

export async function postBatch(api: BlobApi, request: Request, target: RequestTarget, permit: Permit): Promise<Reply> {
  const query = queryOf(target);
  const { bucket, alt } = blobNameOf(target, query);
  const headers = uploadHeadersOf(request.headers);
  checkBucket(bucket);
  if (!isForm(headers.contentType)) throw new InputError("A batch is multipart/form-data, with a file for each blob.");
  const uploads = await storeForm(api, request, permit, headers, chosenCookie(query), ({ filename, headers: own }) => {
    if (!filename) throw new InputError("It has no filename, which is to be the blob's name.");
    const ownAlt = own.find(([name]) => name === "x-hayloft-alt")?.[1];
    return { bucket, name: filename, alt: ownAlt === undefined ? alt : Buffer.from(ownAlt, "latin1").toString() };
  });
  return jsonReply({ blobs: uploads.map(resultOf) }, 201);
}

/** Stores a blob under a random name and cookie, which the server picks. */
export async function postBlob(api: BlobApi, request: Request, target: RequestTarget, permit: Permit): Promise<Reply> {
  const name = { ...blobNameOf(target, queryOf(target)), name: randomBytes(16).toString("hex") };
  checkPut(permit, name);
  const cookie = randomBytes(16).toString("hex");
  const headers = uploadHeadersOf(request.headers);
  const address = api.blobs.locate(name);
  checkUploadHeaders(headers);

  const taken = new Set<string>();
  const nameOfPart = ({ field }: FormPart): BlobName => {
    if (taken.size === taken.add(field).size) throw new InputError("Its field name, the alternate key, is used twice.");
    return { ...name, alt: field };
  };
  const results = isForm(headers.contentType)
    ? (await storeForm(api, request, permit, headers, cookie, nameOfPart)).map(resultOf)
    : [await storeBody(api, request, permit, { name, address, headers, cookie })];

  const stored = results.map((result) => {
    const alt = result.alt === "" ? "" : `&alt=${encodeURIComponent(result.alt)}`;
    return { ...result, url: `/blobs/${name.bucket}/${name.name}?cookie=${cookie}${alt}` };
  });
  const { url, etag } = stored.find(({ alt }) => alt === "") ?? stored[0];
  return jsonReply({ name: name.name, cookie, url, blobs: stored }, 201, { location: url, etag });
}
