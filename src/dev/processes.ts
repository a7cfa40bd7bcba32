import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { hasCode, required } from '../runtime/errors.js';

/** A process id alone may since have gone to somebody else's process. */
export interface Started {
  pid: number;
  birth: string;
}

/** Null for a process that has ended, reaped or not. */
function birthOf(pid: number): string | null {
  try {
    if (process.platform !== 'linux')
      return execFileSync('ps', ['-o', 'lstart=', '-p', String(pid)], { encoding: 'utf8' }).trim() || null;
    const stat = readFileSync(`/proc/${pid}/stat`, 'utf8');
    const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    // A zombie whose other threads still run has not let go of its ports and locks.
    return fields[0] === 'Z' && fields[17] === '1' ? null : (fields[19] ?? null);
  } catch {
    return null;
  }
}

export function isAlive(started: Started | undefined): started is Started {
  return started !== undefined && birthOf(started.pid) === started.birth;
}

export async function startDetached(command: string[], logPath: string): Promise<Started> {
  const log = openSync(logPath, 'a');
  const child = spawn(required(command[0], 'program'), command.slice(1), {
    detached: true,
    stdio: ['ignore', log, log],
    // etcd takes any ETCD_ variable for a flag. Debian's build refuses to run on arm64 without the last one.
    env: {
      ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('ETCD_'))),
      ...(process.arch === 'arm64' && { ETCD_UNSUPPORTED_ARCH: 'arm64' }),
    },
  });
  closeSync(log);
  await once(child, 'spawn');
  child.unref();
  const pid = required(child.pid, 'process id');
  return { pid, birth: birthOf(pid) ?? '' };
}

export function signalIfAlive(started: Started | undefined, signal: NodeJS.Signals): void {
  try {
    if (isAlive(started)) process.kill(started.pid, signal);
  } catch (error) {
    if (!hasCode(error, 'ESRCH')) throw error;
  }
}
