import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { succeeds } from './volumes.js';

const FOLDER = '/usr/lib/postgresql';

export const HAS_POSTGRES = existsSync(FOLDER);
/** The path of one of PostgreSQL's programs. */
export const pg = (name: string) => join(FOLDER, readdirSync(FOLDER).sort().at(-1), 'bin', name);
export const asPostgres = (...line: string[]) => succeeds('runuser', '-u', 'postgres', '--', 'env', '-C', '/', ...line);
