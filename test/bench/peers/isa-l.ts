import { dlopen, ptr } from "bun:ffi";

/** Gives a function that fills `outputs` with the parity of `inputs`. Undefined if Debian's libisal2 is absent. */
export function isalEncoder(inputs, outputs) {
  let symbols;
  try {
    ({ symbols } = dlopen("libisal.so.2", {
      gf_gen_cauchy1_matrix: { args: ["ptr", "i32", "i32"] },
      ec_init_tables: { args: ["i32", "i32", "ptr", "ptr"] },
      ec_encode_data: { args: ["i32", "i32", "i32", "ptr", "ptr", "ptr"] },
    }));
  } catch {
    return undefined;
  }
  const [data, parity] = [inputs.length, outputs.length];
  const [matrix, tables] = [Buffer.alloc((data + parity) * data), Buffer.alloc(32 * data * parity)];
  symbols.gf_gen_cauchy1_matrix(matrix, data + parity, data);
  symbols.ec_init_tables(data, parity, matrix.subarray(data * data), tables);
  const [from, to] = [inputs, outputs].map((rows) => BigUint64Array.from(rows, (row) => BigInt(ptr(row))));
  return () => symbols.ec_encode_data(inputs[0].length, data, parity, tables, from, to);
}
