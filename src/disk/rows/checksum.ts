import { crc32 } from '@node-rs/crc32';
import { BLOCK_BYTES, ZERO_BLOCK } from './requests.js';

const POLYNOMIAL = 0xedb88320;

/** Never 0, which says that a block is not allocated. */
export const checksumOf = (block: Buffer): number => crc32(block) || 1;

export const passes = (block: Buffer, checksum: number): boolean =>
  checksum === 0 ? block.equals(ZERO_BLOCK) : checksumOf(block) === checksum;

/**
 * Flips back the one bit that keeps a block from passing, if there is such a bit. A CRC is linear: flipping the nth bit
 * from the end changes it by the same amount in every block, which n steps of its shift register give.
 */
export function correctOneBit(block: Buffer, checksum: number): void {
  const change = crc32(block) ^ (checksum || crc32(ZERO_BLOCK));
  for (let [bit, register] = [BLOCK_BYTES * 8 - 1, 1]; bit >= 0; bit--) {
    register = (register >>> 1) ^ (register & 1 ? POLYNOMIAL : 0);
    if (register !== change) continue;
    block.writeUInt8(block.readUInt8(bit >> 3) ^ (1 << (bit & 7)), bit >> 3);
    return;
  }
}
