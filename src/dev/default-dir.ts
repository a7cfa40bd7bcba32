import { homedir } from 'node:os';
import { join } from 'node:path';

export function defaultDir(): string {
  return join(process.env['XDG_STATE_HOME'] ?? join(homedir(), '.local', 'state'), 'pilebridge', 'dev');
}
