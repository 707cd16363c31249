/**
 * Multiplies a matrix by rows of bytes, in WebAssembly SIMD. The product of a factor and a byte is that of its low four bits
 * XOR that of its high four, so two 16-byte tables and two swizzles multiply 16 bytes at once.
 */
import assemble from "watr/compile";
import { type Matrix, multiply } from "./galois.ts";

export const MOST_INPUTS = 32;
/** One pass computes as many outputs as can stay in the CPU's registers. */
const OUTPUTS_PER_PASS = 4;
const TABLE_BYTES = 32;
/** Inputs are copied in a window at a time, which stays in the CPU's cache. The odd length spreads its rows over that cache. */
const WINDOW_BYTES = 8 * 1024 + 64;
const INPUTS_AT = MOST_INPUTS * OUTPUTS_PER_PASS * TABLE_BYTES;
const OUTPUTS_AT = INPUTS_AT + MOST_INPUTS * WINDOW_BYTES;
const PAGES = Math.ceil((OUTPUTS_AT + OUTPUTS_PER_PASS * WINDOW_BYTES) / 65536);

type Pass = (inputs: number, lengthBytes: number) => void;

function passSource(outputs: number): string {
  const each = (line: (output: number) => string): string =>
    Array.from({ length: outputs }, (_, at) => line(at)).join("\n");
  const lookUp = (offset: number, nibbles: string): string =>
    `(i8x16.swizzle (v128.load offset=${offset} (local.get $table)) (local.get ${nibbles}))`;
  return `(func (export "${outputs}") (param $inputs i32) (param $length i32)
    (local $column i32) (local $at i32) (local $table i32) (local $end i32) (local $mask v128) (local $low v128) (local $high v128)
    ${each((output) => `(local $sum${output} v128)`)}
    (local.set $mask (i8x16.splat (i32.const 15)))
    (local.set $end (i32.mul (local.get $inputs) (i32.const ${outputs * TABLE_BYTES})))
    (loop $columns
      ${each((output) => `(local.set $sum${output} (v128.const i64x2 0 0))`)}
      (local.set $at (local.get $column))
      (local.set $table (i32.const 0))
      (loop $rows
        (local.set $low (v128.load offset=${INPUTS_AT} (local.get $at)))
        (local.set $high (v128.and (i16x8.shr_u (local.get $low) (i32.const 4)) (local.get $mask)))
        (local.set $low (v128.and (local.get $low) (local.get $mask)))
        ${each(
          (output) => `(local.set $sum${output} (v128.xor (local.get $sum${output})
            (v128.xor ${lookUp(output * TABLE_BYTES, "$low")} ${lookUp(output * TABLE_BYTES + 16, "$high")})))`,
        )}
        (local.set $at (i32.add (local.get $at) (i32.const ${WINDOW_BYTES})))
        (local.set $table (i32.add (local.get $table) (i32.const ${outputs * TABLE_BYTES})))
        (br_if $rows (i32.lt_u (local.get $table) (local.get $end))))
      ${each((output) => `(v128.store offset=${OUTPUTS_AT + output * WINDOW_BYTES} (local.get $column) (local.get $sum${output}))`)}
      (local.set $column (i32.add (local.get $column) (i32.const 16)))
      (br_if $columns (i32.lt_u (local.get $column) (local.get $length)))))`;
}

class Kernel {
  readonly #memory: Uint8Array;
  readonly #passes: Record<number, Pass>;
  readonly #tables = Array.from({ length: 256 }, (_, factor) =>
    Uint8Array.from({ length: TABLE_BYTES }, (_, at) => multiply(factor, at < 16 ? at : (at - 16) << 4)),
  );

  constructor() {
    const passes = Array.from({ length: OUTPUTS_PER_PASS }, (_, at) => passSource(at + 1));
    const source = `(module (memory (export "memory") ${PAGES} ${PAGES}) ${passes.join("\n")})`;
    const { exports } = new WebAssembly.Instance(new WebAssembly.Module(assemble(source) as Uint8Array<ArrayBuffer>));
    this.#memory = new Uint8Array((exports.memory as WebAssembly.Memory).buffer);
    this.#passes = exports as Record<number, Pass>;
  }

  run(matrix: Matrix, inputs: readonly Uint8Array[], outputs: readonly Uint8Array[]): void {
    const memory = this.#memory;
    for (const [output, factors] of matrix.entries())
      for (const [input, factor] of factors.entries())
        memory.set(this.#tables[factor], (input * outputs.length + output) * TABLE_BYTES);
    for (let start = 0; start < inputs[0].length; start += WINDOW_BYTES) {
      const lengthBytes = Math.min(WINDOW_BYTES, inputs[0].length - start);
      for (let row = 0; row < inputs.length; row++)
        memory.set(inputs[row].subarray(start, start + lengthBytes), INPUTS_AT + row * WINDOW_BYTES);
      this.#passes[outputs.length](inputs.length, lengthBytes);
      for (let row = 0, at = OUTPUTS_AT; row < outputs.length; row++, at += WINDOW_BYTES)
        outputs[row].set(memory.subarray(at, at + lengthBytes), start);
    }
  }
}

let kernel: Kernel | undefined;

/**
 * Sets each output to the sum of the inputs, each multiplied by its factor in that output's row. All must have the same length.
 */
export function multiplyRows(matrix: Matrix, inputs: readonly Uint8Array[], outputs: readonly Uint8Array[]): void {
  kernel ??= new Kernel();
  for (let at = 0; at < outputs.length; at += OUTPUTS_PER_PASS)
    kernel.run(matrix.slice(at, at + OUTPUTS_PER_PASS), inputs, outputs.slice(at, at + OUTPUTS_PER_PASS));
}
