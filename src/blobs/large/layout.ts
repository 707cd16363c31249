/**
 * A large blob is a manifest under the blob's own address, and inner needles that the blob owns:
 *
 *   kind    label                      holds
 *   upload  UPLOAD                     a record, for as long as the upload is open
 *   part    UPLOAD!RANDOM              a claim: a writer is about to store the manifest
 *   part    UPLOAD#NUMBER              a record of the latest attempt at a part of a multipart upload
 *   part    UPLOAD.ATTEMPT.INDEX       a piece: up to `pieceBytes` of a part's bytes
 *
 * Every attempt at a part has pieces of its own, so a piece is never overwritten.
 */
import { randomBytes } from "node:crypto";
import { decodeCbor } from "../../../engine/disk/file-header.ts";
import type { IdRange } from "../../../engine/needle/address.ts";
import { type AddressId, innerPrefix, splitInner } from "../../../engine/needle/address.ts";
import type { ReadNeedle } from "../../../engine/needle/read-needle.ts";
import { isManifest } from "../../../engine/needle/summary.ts";
import { startingWith } from "../service/blob-service.ts";

export const PIECE_BYTES = 4 * 1024 * 1024;
export const OPEN_UPLOADS = "~upload\0";
export const ALL_PARTS = "~part\0";
const UPLOAD_ID_LENGTH = 33;

export interface Upload {
  owner: AddressId;
  /** "m" for a multipart upload or "s" for a single request, the time of its start, and random digits. */
  id: string;
}

export interface Part {
  number: number;
  attempt: string;
  sizeBytes: number;
  md5: string;
  /** The part's checksum as the client gave it, kept to be returned to the client. */
  checksum?: { algorithm: string; value: string };
}

export interface Manifest {
  upload: string;
  pieceBytes: number;
  parts: Part[];
}

export function randomLabel(): string {
  return randomBytes(10).toString("hex");
}

export function newUpload(owner: AddressId, isMultipart: boolean, nowMs: number): Upload {
  return { owner, id: (isMultipart ? "m" : "s") + Math.floor(nowMs).toString(16).padStart(12, "0") + randomLabel() };
}

export function startMsOf({ id }: Upload): number {
  return Number.parseInt(id.slice(1, 13), 16);
}

export function isMultipartId(id: string): boolean {
  return /^m[0-9a-f]{32}$/.test(id);
}

/** The upload to which an inner needle belongs. */
export function uploadOf(innerId: AddressId): Upload {
  const { owner, label } = splitInner(innerId);
  return { owner, id: label.slice(0, UPLOAD_ID_LENGTH) };
}

export const openId = ({ owner, id }: Upload): AddressId => innerPrefix("upload", owner, `${id}\0`);

const partsStart = ({ owner, id }: Upload): AddressId => innerPrefix("part", owner, id);

export const partsRange = (upload: Upload): IdRange => startingWith(partsStart(upload));
export const claimsRange = (upload: Upload): IdRange => startingWith(`${partsStart(upload)}!`);
export const recordsRange = (upload: Upload): IdRange => startingWith(`${partsStart(upload)}#`);
export const claimId = (upload: Upload): AddressId => `${partsStart(upload)}!${randomLabel()}\0`;

export function partRecordId(upload: Upload, number: number): AddressId {
  return `${partsStart(upload)}#${String(number).padStart(5, "0")}\0`;
}

export function pieceId(upload: Upload, attempt: string, index: number): AddressId {
  return `${partsStart(upload)}.${attempt}.${index}\0`;
}

/** The attempt to which a piece belongs. Undefined if the needle is not a piece. */
export function attemptOf(innerId: AddressId): string | undefined {
  return splitInner(innerId).label.split(".")[1];
}

export function isPiece(id: AddressId): boolean {
  return id.startsWith(ALL_PARTS) && attemptOf(id) !== undefined;
}

/** Decodes the manifest in a needle that has been read in full. Undefined if the needle is not a manifest. */
export function manifestIn(found: ReadNeedle | undefined): Manifest | undefined {
  return found && isManifest(found.head.summary) ? (decodeCbor(found.body, "A manifest") as Manifest) : undefined;
}
