// There is one owner, and every bucket and object is private.
import { requireBucket } from './bucket/buckets.js';
import { OWNER } from './bucket/listings.js';
import type { Call } from './call.js';
import { notImplemented, S3Error } from './errors.js';
import { findObject, resultHeaders } from './object/versions.js';
import { childOf, childrenOf, parseXml, sendEmpty, sendXml, textOf } from './xml.js';

const GRANTEE = { '@_xmlns:xsi': 'http://www.w3.org/2001/XMLSchema-instance', '@_xsi:type': 'CanonicalUser', ...OWNER };

async function subjectOf(call: Call): Promise<Record<string, string>> {
  if (call.key !== '') return resultHeaders({ versionId: (await findObject(call, false)).versionId });
  await requireBucket(call);
  return {};
}

export async function getAcl(call: Call): Promise<void> {
  const policy = { Owner: OWNER, AccessControlList: { Grant: { Grantee: GRANTEE, Permission: 'FULL_CONTROL' } } };
  sendXml(call.response, 200, 'AccessControlPolicy', policy, await subjectOf(call));
}

export async function putAcl(call: Call): Promise<void> {
  const text = await call.body.text();
  if (text.trim() !== '') {
    const grants = childrenOf(childOf(parseXml(text, 'AccessControlPolicy'), 'AccessControlList') ?? '', 'Grant');
    const isOwners = grants.map(
      (grant) =>
        textOf(childOf(grant, 'Grantee') ?? '', 'ID') === OWNER.ID && textOf(grant, 'Permission') === 'FULL_CONTROL',
    );
    if (grants.length === 0 || isOwners.includes(false)) throw notImplemented('An ACL other than private');
  } else if (!call.headers['x-amz-acl'])
    throw new S3Error('InvalidRequest', 'The request must have x-amz-acl, or a body.');
  sendEmpty(call.response, 200, await subjectOf(call));
}
