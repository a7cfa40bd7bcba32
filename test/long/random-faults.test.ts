import { test } from 'vitest';
import { bucketUnderFaults } from '../support/random-bucket-faults.js';
import { volumeUnderFaults } from '../support/random-volume-faults.js';

test.each([3, 4, 5, 6])('a bucket keeps every acknowledged write through random faults, seed %i', bucketUnderFaults);

test.each([3, 4, 5, 6, 7, 8])('flushed data is kept and reads agree through random faults, seed %i', volumeUnderFaults);
