import fc from 'fast-check';
import { expect, test } from 'vitest';
import { encodeFrame, FrameReader, preamble } from '../../../src/interconnect/framing.js';

test('frames survive any cutting of the stream', () => {
  const frame = fc.record({
    message: fc.array(fc.string()),
    payloads: fc.array(fc.uint8Array().map((bytes) => Buffer.from(bytes))),
  });
  const property = fc.property(fc.array(frame), fc.integer({ min: 1, max: 200 }), (frames, size) => {
    const stream = Buffer.concat([preamble(), ...frames.flatMap(encodeFrame)]);
    const reader = new FrameReader();
    const read = [];
    for (let at = 0; at < stream.length; at += size) read.push(...reader.push(stream.subarray(at, at + size)));
    expect(read).toEqual(frames);
  });
  fc.assert(property, { seed: 1 });
});

test('a newer protocol, a stranger, a huge frame and a flipped bit are refused', () => {
  const flipped = Buffer.concat([preamble(), ...encodeFrame({ message: 1, payloads: [Buffer.from('data')] })]);
  flipped[flipped.length - 1] ^= 1;
  expect(() => new FrameReader().push(preamble(2))).toThrow('speaks protocol 2');
  expect(() => new FrameReader().push(Buffer.from('GET / HTTP/1.1\r\n'))).toThrow('no pilebridge node');
  expect(() => new FrameReader().push(Buffer.concat([preamble(), Buffer.alloc(12, 0xff)]))).toThrow('a frame claims');
  expect(() => new FrameReader().push(flipped)).toThrow('checksum');
});
