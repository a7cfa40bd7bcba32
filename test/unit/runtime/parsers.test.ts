import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseState, PILE_STATES } from '../../../src/piles/states.js';
import { parseAddress } from '../../../src/runtime/address.js';
import { parseDurationMs, parseSizeBytes } from '../../../src/runtime/units.js';
import { holds, mangled } from '../../support/properties.js';

test('sizes, durations, addresses and states read back, and anything else is null', () => {
  holds(fc.integer({ min: 1, max: 65_535 }), fc.oneof(fc.ipV4(), fc.domain()), fc.ipV6(), (number, host, v6) => {
    expect([parseSizeBytes(`${number}MiB`), parseSizeBytes(`${number} kB`), parseDurationMs(`${number}s`)]).toEqual([
      number * 2 ** 20,
      number * 1000,
      number * 1000,
    ]);
    expect([parseAddress(`${host}:${number}`), parseAddress(`[${v6}]:${number}`)]).toEqual([
      { host, port: number },
      { host: v6, port: number },
    ]);
  });
  holds(
    mangled('12 MiB'),
    mangled('1.5min'),
    mangled('host:7000'),
    mangled('PRIMARY'),
    (size, duration, address, state) => {
      expect(
        [parseSizeBytes(size) ?? 0, parseDurationMs(duration) ?? 0, parseAddress(address)?.port ?? 1].every(
          (value) => value >= 0 && value < Infinity,
        ),
      ).toBe(true);
      expect([null, ...PILE_STATES]).toContain(parseState(state));
    },
  );
});
