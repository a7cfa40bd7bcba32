import { readdirSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { factsOf, serialOf } from '../../config/certificates.js';
import { CA, CLIENTS_FOLDER, NBD_CA, NBD_CLIENT } from '../../config/credentials.js';
import { clientFoldersIn } from '../../config/inventory.js';
import { MAX_REVOKED } from '../../config/revocation-list.js';
import type { ClusterSpec } from '../../config/schema.js';
import { refuse } from '../../piles/operations.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { nearest } from '../../runtime/text.js';
import { CertFolder, type Issued } from './cert-folder.js';
import type { WrittenCerts } from './certs.js';
import { shareTrust } from './client-folders.js';

export interface RevokeOptions {
  /** The holder as the folder names it, such as `node-a1`, `operator` or `nbd-clients/vm1`. */
  name?: string | undefined;
  /** Only the holder's earlier certificates, and not the one in the folder. */
  replaced?: boolean | undefined;
  /** In hex, instead of a name. */
  serial?: string | undefined;
  dryRun?: boolean | undefined;
}

export interface Revocation extends WrittenCerts {
  changed: boolean;
  /** Those that were not revoked before. `name` is null for a serial number that the folder does not know. */
  revoked: { name: string | null; serial: string }[];
  warnings: string[];
}

interface Held {
  name: string;
  serial: string;
  isCurrent: boolean;
}

const holderIn = (file: string): string =>
  basename(file) === NBD_CLIENT.cert ? dirname(file) : basename(file, '.pem');

function everythingIn(folder: CertFolder): Held[] {
  const files = [
    ...readdirSync(folder.path).filter((file) => file.endsWith('.pem')),
    ...clientFoldersIn(folder.path).map((client) => join(client, NBD_CLIENT.cert)),
  ];
  const current = files.flatMap((file): Issued[] => {
    const certificate = folder.read(file);
    return certificate && !certificate.ca ? [{ file, ...factsOf(certificate) }] : [];
  });
  return [...folder.replaced, ...current].map(({ file, serial }) => ({
    name: holderIn(file),
    serial,
    isCurrent: current.some((one) => one.serial === serial),
  }));
}

function ofHolder(all: Held[], typed: string): Held[] {
  const names = [...new Set(all.map(({ name }) => name))];
  const name = [typed, `${CLIENTS_FOLDER}/${typed}`].find((candidate) => names.includes(candidate));
  if (name !== undefined) return all.filter((held) => held.name === name);
  if ([CA, NBD_CA].includes(typed))
    throw new PilebridgeError(
      'USAGE',
      'A CA cannot be revoked.',
      'Replace it, as docs/operating/runbooks/certificates.md says.',
    );
  const guess = names.find((known) => known === `node-${typed}`) ?? nearest(typed, names);
  throw new PilebridgeError(
    'USAGE',
    `The folder has no certificate of "${typed}".`,
    guess ? `Did you mean "${guess}"?` : 'Name it as its file, such as node-a1 or operator, or give its --serial.',
  );
}

function choose(
  all: Held[],
  { name, serial, replaced }: RevokeOptions,
): (Omit<Held, 'name'> & { name: string | null })[] {
  if (name !== undefined && serial === undefined)
    return ofHolder(all, name).filter(({ isCurrent }) => !replaced || !isCurrent);
  if (name !== undefined || serial === undefined || replaced)
    throw new PilebridgeError(
      'USAGE',
      'Say which certificate to revoke.',
      'Give either a name, such as node-a1, or --serial.',
    );
  if (!/^[0-9a-f]{1,40}$/i.test(serial.replaceAll(':', '')))
    throw new PilebridgeError(
      'USAGE',
      `"${serial}" is not a serial number.`,
      '"openssl x509 -noout -serial -in FILE" prints it.',
    );
  return [
    all.find((held) => held.serial === serialOf(serial)) ?? { name: null, serial: serialOf(serial), isCurrent: false },
  ];
}

/** Adds certificates to the folder's list. It takes effect on each host when the list gets there. */
export async function revokeCert(spec: ClusterSpec, options: RevokeOptions): Promise<Revocation> {
  const folder = new CertFolder(spec);
  const ca = await folder.loadAuthority(CA);
  const entries = folder.revoked;
  const chosen = choose(everythingIn(folder), options).filter(({ serial }) => !entries.has(serial));
  for (const { serial } of chosen) entries.set(serial, new Date());
  if (entries.size > MAX_REVOKED)
    throw refuse(
      `The list holds at most ${MAX_REVOKED} certificates.`,
      'Replace the CAs, and start with an empty list.',
    );
  const warnings = chosen.flatMap(({ name, isCurrent }) => {
    if (name === null)
      return 'The folder does not know this serial number, so nothing checks that it is the right one.';
    const maker = name.startsWith(`${CLIENTS_FOLDER}/`) ? 'client' : 'init';
    return isCurrent ? `${name} is locked out until it has a new certificate from "pilebridge certs ${maker}".` : [];
  });
  if (!options.dryRun) {
    if (chosen.length > 0) await folder.writeList(entries, ca);
    await shareTrust(folder, clientFoldersIn(folder.path));
  }
  const revoked = chosen.map(({ name, serial }) => ({ name, serial }));
  return { changed: chosen.length > 0, revoked, warnings, folder: folder.path, written: folder.written };
}
