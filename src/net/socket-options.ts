/** The Linux socket options that Bun's sockets lack. None is needed for correctness, so failures are ignored. */
import { dlopen } from "bun:ffi";

const { symbols } = dlopen("libc.so.6", {
  listen: { args: ["i32", "i32"], returns: "i32" },
  setsockopt: { args: ["i32", "i32", "i32", "ptr", "u32"], returns: "i32" },
});

const SOL_SOCKET = 1;
const SO_RCVBUF = 8;
const SO_LINGER = 13;
const IPPROTO_TCP = 6;
const TCP_NOTSENT_LOWAT = 25;

/** Bun's sockets and listeners have an `fd`, which their types leave out. */
function fdOf(socket: object): number {
  return (socket as { fd: number }).fd;
}

function set(socket: object, level: number, name: number, ...values: number[]): void {
  symbols.setsockopt(fdOf(socket), level, name, Int32Array.from(values), 4 * values.length);
}

/** Bun's own queue holds 512 connections, which one burst of clients overflows. */
export function setBacklog(listener: object, connections: number): void {
  symbols.listen(fdOf(listener), connections);
}

/** Left to itself, the kernel takes 4 MiB for a slow reader, whose progress then shows only every few minutes. */
export function limitUnsent(socket: object, bytes: number): void {
  set(socket, IPPROTO_TCP, TCP_NOTSENT_LOWAT, bytes);
}

export function limitReceived(socket: object, bytes: number): void {
  set(socket, SOL_SOCKET, SO_RCVBUF, bytes);
}

/** While this is on, the connection ends with a reset, even if the process is killed. */
export function setResetOnClose(socket: object, isOn: boolean): void {
  set(socket, SOL_SOCKET, SO_LINGER, Number(isOn), 0);
}
