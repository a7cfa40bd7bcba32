import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { readCertificates } from '../../config/certificates.js';
import { CA, NBD_CA, NBD_CLIENT } from '../../config/credentials.js';
import { REVOKED_FILE } from '../../config/revocation-list.js';
import type { CertFolder } from './cert-folder.js';

/**
 * Brings the CAs and the list of revoked certificates up to date in these folders of NBD clients. QEMU checks its own
 * certificate too, so a client gets both CAs.
 */
export async function shareTrust(folder: CertFolder, clients: string[]): Promise<void> {
  const authorities = [CA, NBD_CA].flatMap((name) => readCertificates(join(folder.path, `${name}.pem`)).all).join('');
  const list = folder.revoked.size > 0 ? await readFile(join(folder.path, REVOKED_FILE)) : null;
  for (const client of clients) {
    await folder.write(join(client, NBD_CLIENT.ca), authorities);
    if (list) await folder.write(join(client, REVOKED_FILE), list);
  }
}
