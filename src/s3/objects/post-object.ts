/**
 * PostObject, a browser's upload: a form whose fields come first, and whose last part is the file. The fields hold a signed
 * policy, which is checked before any of the file is stored. Anyone can send the fields, so their size and number are limited.
 */

import { Readable } from "node:stream";
import { Busboy } from "@fastify/busboy";
import { LATER } from "../../access/terms/question.ts";
import type { Description } from "../../blobs/large/uploads.ts";
import { etagOf } from "../../blobs/service/blob-service.ts";
import { TAGGING, tagTextOf } from "../../blobs/tags.ts";
import { emptyReply, type Reply } from "../../net/exchange.ts";
import { isForm } from "../../web/form-parts.ts";
import { limited } from "../../web/request-body.ts";
import { addressOf, type Call, checkCredential, existingBucket, urlOf, xmlReply } from "../call/call.ts";
import { announcedMd5, checkAnnouncedMd5 } from "../call/payload.ts";
import { MOST_OBJECT_TAGS, requestedTagHeadersOf, tagSetIn } from "../call/tag-sets.ts";
import { badChecksum, checksumIn } from "../protocol/checksums.ts";
import { S3Error } from "../protocol/errors.ts";
import type { Fields } from "../protocol/request.ts";
import { parseDocument } from "../protocol/xml.ts";
import { withHashing } from "./copy-object.ts";
import { expirationOfNew } from "./expiration.ts";
import { checksumHeadersOf, descriptionOf, withChecksum } from "./object-headers.ts";
import { checkPolicy, type SizeBounds, signerOfForm } from "./post-policy.ts";

const ANY_SIZE: SizeBounds = { leastBytes: 0, mostBytes: Number.POSITIVE_INFINITY };
const MOST_FIELDS = 100;
const MOST_FIELD_BYTES = 20 * 1024;
/**
 * The most bytes that a form may have besides its file. Anyone may send that much before the policy is checked, so it is parsed
 * a slice at a time.
 */
const MOST_FRAME_BYTES = 256 * 1024;
const SLICE_BYTES = 4 * 1024;
// biome-ignore lint/suspicious/noTemplateCurlyInString: S3's own placeholder
const FILENAME_MARK = "${filename}";

interface Form {
  fields: Map<string, string>;
  filename: string;
  /** The file's bytes. The stream throws unless the form continues to its proper end. */
  file: AsyncIterable<Uint8Array>;
}

function malformedForm(reason: string): S3Error {
  return new S3Error("MalformedPOSTRequest", `The body is not a well-formed multipart/form-data upload: ${reason}`);
}

function readForm(call: Call): Promise<Form> {
  const contentType = call.request.headers.get("content-type");
  if (!isForm(contentType) || !/boundary=./i.test(contentType))
    throw malformedForm("its Content-Type is another, or has no boundary.");
  return new Promise((resolve, reject) => {
    const parser = new Busboy({
      headers: { "content-type": contentType },
      isPartAFile: (name) => name?.toLowerCase() === "file",
      limits: {
        fields: MOST_FIELDS,
        fieldSize: MOST_FIELD_BYTES,
        files: 1,
        parts: MOST_FIELDS + 2,
        headerSize: MOST_FIELD_BYTES,
      },
    });
    const fields = new Map<string, string>();
    const isWhole = Promise.withResolvers<boolean>();
    let file: Readable | undefined;
    let fieldBytes = 0;
    let isAllowed = false;
    const allowing = Promise.withResolvers<void>();
    const fail = (reason: string): void => {
      reject(malformedForm(reason));
      isWhole.resolve(false);
      file?.destroy(malformedForm(reason));
      source.destroy();
    };
    async function* paced(): AsyncGenerator<Uint8Array> {
      let frameBytes = 0;
      for await (const run of call.body) {
        for (let at = 0; at < run.length; ) {
          if (file) await allowing.promise;
          const isInFile = isAllowed && !file?.readableEnded;
          const slice = run.subarray(at, at + (isInFile ? 16 * SLICE_BYTES : SLICE_BYTES));
          at += slice.length;
          frameBytes += isInFile ? 0 : slice.length;
          if (frameBytes > MOST_FRAME_BYTES) return fail("it has over 256 KiB besides its file.");
          yield slice;
          if (!isInFile) await new Promise(setImmediate);
        }
      }
    }
    const source = Readable.from(paced(), { highWaterMark: 1 });
    async function* bytesOf(stream: Readable): AsyncGenerator<Uint8Array> {
      isAllowed = true;
      allowing.resolve();
      try {
        yield* stream;
      } catch (error) {
        throw error instanceof S3Error ? error : malformedForm("it ends early.");
      }
      if (!(await isWhole.promise)) throw malformedForm("it ends early.");
    }
    parser.on("field", (name, value, _, isCut) => {
      if (file) return;
      fieldBytes += String(name).length + value.length;
      if (isCut || fieldBytes > MOST_FIELD_BYTES) return fail("its fields are over 20 KiB.");
      if (fields.has(String(name).toLowerCase())) return fail("a field is given twice.");
      fields.set(String(name).toLowerCase(), value);
    });
    parser.on("fieldsLimit", () => fail(`it has over ${MOST_FIELDS} fields.`));
    parser.on("partsLimit", () => fail(`it has over ${MOST_FIELDS} fields.`));
    parser.on("file", (_, stream, filename) => {
      file = stream.on("error", () => isWhole.resolve(false));
      resolve({ fields, filename: filename ?? "", file: bytesOf(stream) });
    });
    parser.on("finish", () => {
      reject(new S3Error("InvalidArgument", "POST requires exactly one file upload per request."));
      isWhole.resolve(true);
    });
    parser.on("error", () => fail("it ends early, or a part's headers are malformed."));
    source.on("error", () => fail("it ends early.")).pipe(parser);
  });
}

async function* within(
  source: AsyncIterable<Uint8Array>,
  { leastBytes, mostBytes }: SizeBounds,
): AsyncGenerator<Uint8Array> {
  let sizeBytes = 0;
  for await (const bytes of source) {
    sizeBytes += bytes.length;
    if (sizeBytes > mostBytes) throw new S3Error("EntityTooLarge", `The policy allows at most ${mostBytes} bytes.`);
    yield bytes;
  }
  if (sizeBytes < leastBytes) throw new S3Error("EntityTooSmall", `The policy asks for at least ${leastBytes} bytes.`);
}

/** Stores the form's file. It checks access itself, by the form's signature. A form without one is an anonymous upload. */
export async function postObject(call: Call): Promise<Reply> {
  const { api, request } = call;
  await existingBucket(call);
  const { fields, filename, file } = await readForm(call);
  const key = fields.get("key")?.replaceAll(FILENAME_MARK, () => filename);
  if (!key) throw new S3Error("InvalidArgument", "Bucket POST must contain a field named 'key', before the file.");
  fields.set("key", key).set("bucket", request.bucket);
  await call.permit.renew();
  const caller = await api.keys.withNewKeys(() => signerOfForm(fields, api.keys));
  const permit = call.permit.of(caller);
  checkCredential(permit);
  const bounds = caller ? checkPolicy(fields, api.blobs.time.nowMs()) : ANY_SIZE;

  const headers = new Map(
    Array.from(fields, ([name, value]) => [name === "acl" ? "x-amz-acl" : name, Buffer.from(value).toString("latin1")]),
  );
  const question = { action: "PutObject", bucket: request.bucket, name: key, headers, newTags: LATER } as const;
  permit.check(question);
  const tagging = fields.get("tagging");
  if (tagging)
    headers.set(TAGGING, tagTextOf(tagSetIn(parseDocument(Buffer.from(tagging), "Tagging"), MOST_OBJECT_TAGS)));
  const description = descriptionOf(headers, requestedTagHeadersOf(call, headers));
  permit.checkStore(request.bucket, key, description.headers, headers);
  const [md5, announced] = [announcedMd5(fields), checksumIn(fields)];
  const { source: bytes, checksum } = withHashing(within(file, bounds), announced?.algorithm);
  const describe = (actual: string): Description => {
    checkAnnouncedMd5(md5, actual);
    if (announced && announced.value !== checksum?.value) throw badChecksum(announced.algorithm);
    return withChecksum(description, checksum);
  };
  const address = addressOf(call, key);
  const stored = await api.large.put({
    address,
    source: limited(bytes, undefined),
    describe,
    confirm: () => permit.confirmIfSlow(question),
  });
  const reply = successOf(call, fields, key, etagOf(stored));
  const expiration = await expirationOfNew(call, description, stored, key);
  return { ...reply, headers: { ...reply.headers, ...expiration, ...checksumHeadersOf(checksum) } };
}

function successOf(call: Call, fields: Fields, key: string, etag: string): Reply {
  const { request } = call;
  const redirect = URL.parse(fields.get("success_action_redirect") ?? fields.get("redirect") ?? "");
  if (redirect && /^https?:$/.test(redirect.protocol)) {
    for (const [name, value] of Object.entries({ bucket: request.bucket, key, etag }))
      redirect.searchParams.append(name, value);
    return emptyReply(303, { etag, location: redirect.href });
  }
  const location = urlOf(call, key);
  const status = fields.get("success_action_status");
  if (status !== "201") return emptyReply(status === "200" ? 200 : 204, { etag, location });
  return xmlReply(
    "PostResponse",
    { Location: location, Bucket: request.bucket, Key: key, ETag: etag },
    { etag, location },
    201,
  );
}
