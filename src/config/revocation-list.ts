import { hash, verify, type X509Certificate } from 'node:crypto';
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import type * as Asn1 from 'asn1js';
import { PilebridgeError } from '../runtime/errors.js';
import { serialOf } from './certificates.js';
import { readSmallFile } from './followed.js';

/** An X.509 CRL in DER form, which is the only one that every etcd reads. It covers the certificates of both CAs. */
export const REVOKED_FILE = 'revoked.crl';
export const MAX_REVOKED = 4096;
const MAX_PARTS_PER_ENTRY = 24;

export const LIST_HINT = `Copy the newest ${REVOKED_FILE} here from where "pilebridge certs revoke" runs.`;

export interface RevocationList {
  /** When each serial number was revoked. */
  entries: Map<string, Date>;
  isSignedBy(authority: X509Certificate): boolean;
}

/** Tells one set of entries from another. */
export interface Fingerprint {
  count: number;
  digest: string;
}

export function fingerprintOfList(serials: ReadonlySet<string>): Fingerprint {
  return { count: serials.size, digest: hash('sha256', [...serials].sort().join()).slice(0, 8) };
}

/** RFC 5280, section 5.1. Null for anything else. */
function parse(der: Buffer): RevocationList | null {
  // Loaded only here, since it would slow the start of every command.
  const { BitString, fromBER, GeneralizedTime, Integer, Sequence, UTCTime } = createRequire(import.meta.url)(
    'asn1js',
  ) as typeof Asn1;
  const partsOf = (block: unknown): unknown[] => (block instanceof Sequence ? block.valueBlock.value : []);
  const isTime = (block: unknown): block is Asn1.UTCTime =>
    block instanceof UTCTime || block instanceof GeneralizedTime;
  const { offset, result } = fromBER(der, { maxNodes: MAX_REVOKED * MAX_PARTS_PER_ENTRY });
  const [body, , signature] = offset === der.length ? partsOf(result) : [];
  const fields = partsOf(body);
  const lastTime = fields.findLastIndex(isTime);
  if (!(body instanceof Sequence) || !(signature instanceof BitString) || lastTime < 0) return null;
  const entries = new Map<string, Date>();
  for (const [serial, time] of partsOf(fields[lastTime + 1]).map(partsOf)) {
    if (!(serial instanceof Integer) || !isTime(time)) return null;
    entries.set(serialOf(Buffer.from(serial.valueBlock.valueHexView).toString('hex')), time.toDate());
  }
  const isSignedBy = ({ publicKey }: X509Certificate): boolean =>
    (publicKey.asymmetricKeyType?.startsWith('ed') ? [null] : ['sha256', 'sha384', 'sha512']).some((digest) =>
      verify(digest, body.valueBeforeDecodeView, publicKey, signature.valueBlock.valueHexView),
    );
  return { entries, isSignedBy };
}

/** Null for a folder without a list, as the first release made them. */
export function readRevocationList(path: string): RevocationList | null {
  if (!existsSync(path)) return null;
  const der = readSmallFile(path, LIST_HINT);
  let list: RevocationList | null;
  try {
    list = parse(der);
  } catch {
    list = null;
  }
  if (list) return list;
  throw new PilebridgeError('BAD_CLUSTER_FILE', `${path} is cut short, or is not a CRL in DER form.`, LIST_HINT);
}
