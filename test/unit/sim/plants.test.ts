import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { planted, SIM_PLANTS, UNIT_PLANTS } from '../../sim/plant.js';

test('each planted fault still changes the code that it is about', () => {
  const plants = [
    ...Object.values(SIM_PLANTS).map(([file, ...edits]) => [`dist/${file}`, edits]),
    ...Object.values(UNIT_PLANTS).map(([, file, ...edits]) => [`src/${file}`, edits]),
  ];
  for (const [path, edits] of plants) {
    const source = readFileSync(path, 'utf8');
    expect(planted(source, path, edits) === source, path).toBe(false);
  }
});
