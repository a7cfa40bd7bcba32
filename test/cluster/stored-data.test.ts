import { test } from 'vitest';
import { expectToOpenWhole } from '../support/stored-data.js';

test('the cluster that the first release saved opens whole', () => expectToOpenWhole('format-1.tar.gz'));
