import { readdirSync } from 'node:fs';
import { test } from 'vitest';
import { expectToOpenWhole, FIXTURES } from '../support/stored-data.js';

const later = readdirSync(FIXTURES).filter((name) => name.endsWith('.tar.gz') && name !== 'format-1.tar.gz');

test.each(later)('the cluster saved in %s opens whole', expectToOpenWhole);
