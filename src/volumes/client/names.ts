import { isName, NAME_RULE } from '../../config/schema.js';
import { PilebridgeError } from '../../runtime/errors.js';

/** No volume's name has these, so `NAME+HOLDER` and `NAME@SNAPSHOT` are never volumes. */
const [HOLDER_SEPARATOR, SNAPSHOT_SEPARATOR] = ['+', '@'];

export function checkVolumeName(name: string): void {
  if (!isName(name)) throw new PilebridgeError('USAGE', `"${name}" cannot name a volume.`, `Use ${NAME_RULE}.`);
}

export function checkHolder(holder: string): void {
  if (/^[a-z0-9][\w.-]{0,127}$/i.test(holder)) return;
  throw new PilebridgeError(
    'USAGE',
    `"${holder}" cannot name a holder.`,
    'Use 1 to 128 letters, digits, "-", "_" or ".", beginning with a letter or digit.',
  );
}

export function checkSnapshotName(name: string): void {
  if (!isName(name)) throw new PilebridgeError('USAGE', `"${name}" cannot name a snapshot.`, `Use ${NAME_RULE}.`);
}

/** Reads `VOLUME` or `VOLUME@SNAPSHOT`. */
export function parseVersion(name: string): { volume: string; snapshot: string | null } {
  const at = name.indexOf(SNAPSHOT_SEPARATOR);
  return at < 0 ? { volume: name, snapshot: null } : { volume: name.slice(0, at), snapshot: name.slice(at + 1) };
}

export function parseSnapshot(name: string): { volume: string; snapshot: string } {
  const { volume, snapshot } = parseVersion(name);
  if (snapshot === null)
    throw new PilebridgeError(
      'USAGE',
      `"${name}" names no snapshot.`,
      'Write it as VOLUME@SNAPSHOT, such as disk1@monday.',
    );
  checkVolumeName(volume);
  checkSnapshotName(snapshot);
  return { volume, snapshot };
}

/** Reads the export `NAME` or `NAME+HOLDER`. The name may be a snapshot's, which nobody can hold. */
export function parseExport(name: string): { volume: string; holder: string | null } {
  const at = name.indexOf(HOLDER_SEPARATOR);
  if (at < 0) return { volume: name, holder: null };
  const holder = name.slice(at + 1);
  checkHolder(holder);
  return { volume: name.slice(0, at), holder };
}
