import { z } from 'zod';
import type { AccessKey } from '../../../config/keys-file.js';
import { S3Error } from '../errors.js';
import { keyOf, notSigned, type Rights, wrongSignature } from './access.js';
import { ALGORITHM, sameSignature, Signer } from './signature.js';
import { isSignedV2 } from './signature-v2.js';

/** By name, in lower case. */
export type Fields = Map<string, string>;
export type SizeRange = [leastBytes: number, mostBytes: number];

/** The fields that a policy need not cover. */
const UNCOVERED = /^(policy|signature|x-amz-signature|awsaccesskeyid|x-ignore-.*)$/;

const text = z.union([z.string(), z.number().transform(String)]);
const size = text.pipe(z.string().regex(/^\d{1,19}$/)).transform(Number);
const operator = <Name extends string>(...names: [Name, ...Name[]]): z.ZodType<Name> =>
  z.string().toLowerCase().pipe(z.enum(names));
const schema = z.strictObject({
  expiration: z.iso.datetime({ offset: true }),
  conditions: z.array(
    z.union([
      z.tuple([operator('content-length-range'), size, size]),
      z.tuple([operator('eq', 'starts-with'), z.string().startsWith('$'), text]),
      z.record(z.string(), text),
    ]),
  ),
});

/** Returns the rights of the key that has signed a form's policy. */
export function authenticateForm(fields: Fields, keys: ReadonlyMap<string, AccessKey>): Rights {
  const [policy, older] = [fields.get('policy'), fields.get('signature')];
  const signature = fields.get('x-amz-signature') ?? older;
  if (policy === undefined || signature === undefined) throw notSigned();
  if (!fields.has('x-amz-signature')) {
    const key = keyOf(keys, fields.get('awsaccesskeyid') ?? '');
    if (/^[ -~\r\n]*$/.test(policy) && isSignedV2(key.secretKey, policy, signature)) return key;
    throw wrongSignature(key, signature);
  }
  const [, accessKey, scope] =
    /^([^/]+)\/(\d{8}\/[^/]*\/s3\/aws4_request)$/.exec(fields.get('x-amz-credential') ?? '') ?? [];
  if (fields.get('x-amz-algorithm') !== ALGORITHM || accessKey === undefined || scope === undefined)
    throw new S3Error('InvalidArgument', `A form needs the x-amz-algorithm ${ALGORITHM}, and an x-amz-credential.`);
  const key = keyOf(keys, accessKey);
  if (sameSignature(new Signer(key.secretKey, '', scope).policy(policy), signature)) return key;
  throw wrongSignature(key, signature);
}

function parsePolicy(encoded: string): z.output<typeof schema> {
  try {
    // Unlike JSON, a policy may escape a dollar sign, and have a comma at the end of a list.
    const json = Buffer.from(encoded, 'base64')
      .toString()
      .replace(/\\(.)/gs, (pair, next) => (next === '$' ? '$' : pair))
      .replace(/("(?:[^"\\]|\\.)*"?)|,(?=\s*[\]}])/gs, '$1');
    return schema.parse(JSON.parse(json));
  } catch {
    throw new S3Error('InvalidPolicyDocument', 'The policy must be JSON in base64, with an expiration and conditions.');
  }
}

/** Throws unless the fields meet their policy, and it covers each. Returns the sizes that it allows the file. */
export function checkPolicy(fields: Fields, bucket: string, nowMs: number): SizeRange {
  const range: SizeRange = [0, Infinity];
  const encoded = fields.get('policy');
  if (encoded === undefined) return range;
  const { expiration, conditions } = parsePolicy(encoded);
  const denied = (why: string): S3Error => new S3Error('AccessDenied', `Invalid according to Policy: ${why}.`);
  if (Date.parse(expiration) < nowMs) throw denied('Policy expired');
  const all = new Map([...fields, ['bucket', bucket]]);
  const uncovered = new Set([...all.keys()].filter((name) => !UNCOVERED.test(name)));
  const check = (how: 'eq' | 'starts-with', typed: string, wanted: string): void => {
    const name = typed.toLowerCase();
    const value = all.get(name) ?? '';
    // A browser goes by the last of several types.
    const values = name === 'content-type' ? value.split(',').map((type) => type.trim()) : [value];
    if (how === 'eq' ? value !== wanted : !values.every((one) => one.startsWith(wanted)))
      throw denied(`Policy Condition failed: ${JSON.stringify([how, `$${typed}`, wanted])}`);
    uncovered.delete(name);
  };
  for (const condition of conditions) {
    if (!Array.isArray(condition)) for (const [name, value] of Object.entries(condition)) check('eq', name, value);
    else if (condition[0] !== 'content-length-range') check(condition[0], condition[1].slice(1), condition[2]);
    else [range[0], range[1]] = [Math.max(range[0], condition[1]), Math.min(range[1], condition[2])];
  }
  if (uncovered.size > 0) throw denied(`Extra input fields: ${[...uncovered].join(', ')}`);
  return range;
}
