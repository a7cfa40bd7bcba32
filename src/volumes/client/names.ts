import { isName, NAME_RULE } from '../../config/schema.js';
import { PilebridgeError } from '../../runtime/errors.js';

/** No volume's name has this, so `NAME+HOLDER` is never a volume. */
const HOLDER_SEPARATOR = '+';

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

/** Reads the export `NAME` or `NAME+HOLDER`. */
export function parseExport(name: string): { volume: string; holder: string | null } {
  const at = name.indexOf(HOLDER_SEPARATOR);
  if (at < 0) return { volume: name, holder: null };
  const holder = name.slice(at + 1);
  checkHolder(holder);
  return { volume: name.slice(0, at), holder };
}
