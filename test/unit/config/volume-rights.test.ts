import { expect, test } from 'vitest';
import { rightsIn } from '../../../src/config/volume-rights.js';

test.each([
  [undefined, null, false],
  ['DNS:host, URI:pilebridge:read-only', null, true],
  ['URI:pilebridge:volume/one, URI:pilebridge:volume/two.2', ['one', 'two.2'], false],
  ['URI:pilebridge:volume/one, URI:pilebridge:snapshots-only', [], false],
  ['URI:"pilebridge:volume/a\\u002cb"', [], false],
])('the names %j allow the volumes %j', (names, volumes, readOnly) => {
  expect(rightsIn(names)).toEqual({ volumes, readOnly });
});
