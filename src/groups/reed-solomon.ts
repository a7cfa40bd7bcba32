import { readFileSync } from 'node:fs';
import { required } from '../runtime/errors.js';

/** Part of the disk format: the field's polynomial, and the rows that make the two parity parts. */
const POLYNOMIAL = 0x11d;
const ROWS = [
  [1, 0, 0, 0],
  [0, 1, 0, 0],
  [0, 0, 1, 0],
  [0, 0, 0, 1],
  [1, 1, 1, 1],
  [1, 2, 4, 8],
];
const DATA_PARTS = 4;
const TABLE_BYTES = 256;
/** Six strips stay in the cache. The spare bytes keep them off the same cache sets. */
const STRIP_BYTES = 16_384;
const STRIDE_BYTES = STRIP_BYTES + 64;

interface Kernel {
  memory: Uint8Array;
  combine: (at: number, stride: number, length: number) => void;
}

// Node's types leave WebAssembly to the browser's.
declare const WebAssembly: {
  Module: new (bytes: Buffer) => object;
  Instance: new (module: object) => { exports: { memory: { buffer: ArrayBuffer }; combine: Kernel['combine'] } };
};

let kernel: Kernel | undefined;
const tablesByRows = new Map<string, Uint8Array>();

function loadKernel(): Kernel {
  const bytes = readFileSync(new URL('../../dist/groups/combine.wasm', import.meta.url));
  const { exports } = new WebAssembly.Instance(new WebAssembly.Module(bytes));
  return { memory: new Uint8Array(exports.memory.buffer), combine: exports.combine };
}

function multiply(left: number, right: number): number {
  let product = 0;
  for (; right > 0; right >>= 1, left = (left << 1) ^ (left & 0x80 ? POLYNOMIAL : 0)) if (right & 1) product ^= left;
  return product;
}

/** Gauss-Jordan elimination. Any four of the rows are independent. */
function invert(rows: number[][]): number[][] {
  let matrix = rows.map((row, index) => [...row, ...required(ROWS[index], 'row')]);
  for (let column = 0; column < DATA_PARTS; column++) {
    const found = matrix.findIndex((row, index) => index >= column && row[column] !== 0);
    const pivot = required(matrix.splice(found, 1)[0], 'pivot');
    let inverse = 1;
    while (multiply(inverse, pivot[column] ?? 0) !== 1) inverse++;
    const unit = pivot.map((value) => multiply(value, inverse));
    matrix = matrix.map((row) => row.map((value, index) => value ^ multiply(row[column] ?? 0, unit[index] ?? 0)));
    matrix.splice(column, 0, unit);
  }
  return matrix.map((row) => row.slice(DATA_PARTS));
}

/** The kernel's tables, for making the parts `wanted` from the parts `given`. There are a few dozen such pairs. */
function tablesFor(given: number[], wanted: number[]): Uint8Array {
  const key = `${given.join('')}/${wanted.join('')}`;
  let tables = tablesByRows.get(key);
  if (tables) return tables;
  const toData = invert(given.map((slot) => required(ROWS[slot], 'row')));
  const factor = (output: number, input: number): number =>
    (ROWS[wanted[output] ?? 0] ?? []).reduce(
      (total, value, data) => total ^ multiply(value, toData[data]?.[input] ?? 0),
      0,
    );
  tables = Uint8Array.from({ length: TABLE_BYTES }, (_, at) =>
    multiply(factor((at >> 5) & 1, at >> 6), (at & 15) << (at & 16 ? 4 : 0)),
  );
  tablesByRows.set(key, tables);
  return tables;
}

/** Computes one or two of the six parts of a blob from any four others, all of one length. */
export function deriveParts(parts: (Buffer | undefined)[], wanted: number[]): Buffer[] {
  const { memory, combine } = (kernel ??= loadKernel());
  const given = [...parts.keys()].filter((slot) => parts[slot]).slice(0, DATA_PARTS);
  const inputs = given.map((slot) => required(parts[slot], 'part'));
  const { length } = required(inputs[DATA_PARTS - 1], 'fourth part');
  const outputs = wanted.map(() => Buffer.allocUnsafe(length));
  memory.set(tablesFor(given, wanted));
  for (let offset = 0; offset < length; offset += STRIP_BYTES) {
    const stripBytes = Math.min(STRIP_BYTES, length - offset);
    inputs.forEach((input, strip) =>
      memory.set(input.subarray(offset, offset + stripBytes), TABLE_BYTES + strip * STRIDE_BYTES),
    );
    combine(TABLE_BYTES, STRIDE_BYTES, stripBytes);
    outputs.forEach((output, index) => {
      const start = TABLE_BYTES + (DATA_PARTS + index) * STRIDE_BYTES;
      output.set(memory.subarray(start, start + stripBytes), offset);
    });
  }
  return outputs;
}
