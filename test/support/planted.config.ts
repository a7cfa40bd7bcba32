// Runs unit tests without the safeguard that UNIT_PLANT names.
import { mergeConfig } from 'vitest/config';
import base from '../../vitest.config.js';
import { planted, UNIT_PLANTS } from '../sim/plant.js';

const [, file, ...edits] = UNIT_PLANTS[process.env.UNIT_PLANT];
const transform = (source: string, path: string) =>
  path.endsWith(`/src/${file}`) ? planted(source, file, edits) : null;

export default mergeConfig(base, { plugins: [{ name: 'plant', enforce: 'pre', transform }] });
