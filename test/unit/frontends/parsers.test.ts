import { Duplex } from 'node:stream';
import { crc32 } from '@node-rs/crc32';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ALL_RIGHTS } from '../../../src/config/volume-rights.js';
import { ATTACH_OPTION } from '../../../src/frontends/nbd/attach-options.js';
import { Handshake } from '../../../src/frontends/nbd/handshake.js';
import { pack } from '../../../src/frontends/nbd/protocol.js';
import { VolumeExports } from '../../../src/frontends/nbd/volume-exports.js';
import { Hangup, Wire } from '../../../src/frontends/nbd/wire.js';
import { authenticate } from '../../../src/frontends/s3/auth/access.js';
import { checksummerFor, combineCrcs } from '../../../src/frontends/s3/checksums.js';
import { ChunkDecoder } from '../../../src/frontends/s3/chunked.js';
import { isUnmodified, rangeOf, writeCondition } from '../../../src/frontends/s3/object/conditions.js';
import { S3Error } from '../../../src/frontends/s3/errors.js';
import { headersOf, routeOf } from '../../../src/frontends/s3/routes.js';
import { sha256, Signer, uriEncode } from '../../../src/frontends/s3/auth/signature.js';
import { fromStored, parseTarget } from '../../../src/frontends/s3/target.js';
import { childrenOf, parseXml, sendXml, textOf } from '../../../src/frontends/s3/xml.js';
import { parseLocation } from '../../../src/operator/data/objects.js';
import { bytes, holds, mangled, RUNS, text, tried } from '../../support/properties.js';

test('any key survives a path, and any path is a target or refused', () => {
  holds(text, (key) => void expect(fromStored(parseTarget(`/bucket/${uriEncode(key)}?x`).key)).toBe(key));
  holds(text, (key) => void expect(parseLocation(`s3://bucket/${key}`)).toEqual({ bucket: 'bucket', key }));
  holds(mangled('/bucket/key%20?uploadId=1&x-amz-meta-a=b'), (url) => {
    const served = tried(() => {
      const target = parseTarget(url);
      return routeOf('PUT', target, headersOf({}, target.query));
    });
    expect(typeof served === 'function' || served.status >= 400).toBe(true);
  });
});

test('a parameter that is not known is never taken for a plain request', () => {
  holds(fc.constantFrom('GET', 'PUT', 'DELETE', 'HEAD'), fc.stringMatching(/^[a-w][a-z]{2,8}$/), (method, name) => {
    fc.pre(!/^(tagging|expires|signature)$/.test(name));
    expect(tried(() => routeOf(method, parseTarget(`/bucket/key?${name}`), {})).code).toBe('NotImplemented');
  });
});

test('any text survives XML, and any document is read or refused', () => {
  const keysIn = (xml: string) => childrenOf(parseXml(xml, 'Delete'), 'Object').map((object) => textOf(object, 'Key'));
  holds(fc.array(text, { minLength: 1 }), (keys) => {
    let xml: string;
    sendXml({ writeHead: () => ({ end: (body) => (xml = body) }) }, 200, 'Delete', {
      Object: keys.map((Key) => ({ Key })),
    });
    expect(keysIn(xml)).toEqual(keys);
  });
  const valid = '<?xml version="1.0"?><Delete><Object><Key>a&#13;&lt;</Key></Object></Delete>';
  holds(mangled(valid), (xml) => void expect(tried(() => keysIn(xml)).code ?? 'MalformedXML').toBe('MalformedXML'));
  for (const xml of [
    valid.slice(0, -9),
    `<!DOCTYPE a [<!ENTITY b "c">]>${valid}`,
    '<Delete>' + '<a>'.repeat(50_000) + '</a>'.repeat(50_000) + '</Delete>',
    '<a/>'.repeat(200_000),
    valid.replace('a&', `${'a'.repeat(9000)}&`),
    valid.replace('<Key>', `${'<a b="c"/>'.repeat(99)}<Key>`),
  ])
    expect(tried(() => keysIn(xml)).code).toBe('MalformedXML');
});

test('a chunked body decodes however it is cut, and a signed one not if a byte of it is changed', () => {
  const seed = { signer: new Signer('secret', '20260101T000000Z', '20260101/x/s3/aws4_request'), signature: 'seed' };
  const encode = (chunks: Buffer[]) => {
    let signature = seed.signature;
    const parts = [...chunks, Buffer.alloc(0)].map((chunk) => {
      signature = seed.signer.chunk(signature, sha256(chunk));
      return `${chunk.length.toString(16)};chunk-signature=${signature}\r\n${chunk.toString('latin1')}`;
    });
    const trailer = `x-sum:abc\r\nx-amz-trailer-signature:${seed.signer.trailer(signature, [['x-sum', 'abc']])}\r\n\r\n`;
    return Buffer.from(parts.join('\r\n') + trailer, 'latin1');
  };
  const decode = (body: Buffer, step: number, from = seed) => {
    const [decoder, data] = [new ChunkDecoder(from), []];
    for (let at = 0; at < body.length; at += step) data.push(...decoder.push(body.subarray(at, at + step)));
    return [Buffer.concat(data), [...decoder.end()]];
  };
  holds(
    fc.array(bytes(40).filter(({ length }) => length > 0)),
    fc.integer({ min: 1, max: 200 }),
    fc.nat(),
    fc.nat(7),
    (chunks, step, at, bit) => {
      const [body, whole] = [encode(chunks), [Buffer.concat(chunks), [['x-sum', 'abc']]]];
      expect([decode(body, step), decode(body, step, null)]).toEqual([whole, whole]);
      expect(tried(() => decode(body.subarray(0, at % (body.indexOf('x-sum') - 1)), step))).toBeInstanceOf(S3Error);
      body[at % body.length] ^= 1 << bit;
      const changed = tried(() => decode(body, step));
      if (!(changed instanceof S3Error)) expect(changed).toEqual(whole);
    },
  );
});

test('a request passes only with the signature that was made for it', () => {
  const [stamp, scope] = ['20260101T000000Z', '20260101/x/s3/aws4_request'];
  const keys = new Map([['KEY', { secretKey: 'secret' }]]);
  const signed = [
    ['host', 'h'],
    ['x-amz-date', stamp],
  ];
  const signature = new Signer('secret', stamp, scope).request({
    method: 'GET',
    path: '/b/k',
    query: [],
    headers: signed,
    payloadHash: 'P',
  });
  const valid = `AWS4-HMAC-SHA256 Credential=KEY/${scope}, SignedHeaders=host;x-amz-date, Signature=${signature}`;
  const passes = (authorization: string, date = stamp) => {
    const headersDistinct = {
      host: ['h'],
      'x-amz-date': [date],
      'x-amz-content-sha256': ['P'],
      authorization: [authorization],
    };
    return !(
      tried(() =>
        authenticate({ method: 'GET', url: '/b/k', headersDistinct }, new URLSearchParams(), keys, Date.UTC(2026, 0)),
      ) instanceof S3Error
    );
  };
  expect(passes(valid)).toBe(true);
  expect(passes(valid.replace('host;', `host;${'host;'.repeat(5000)}`))).toBe(false);
  holds(
    mangled(valid),
    (header) =>
      !passes(header) || [`KEY/${scope}`, 'host;x-amz-date', signature].every((part) => header.includes(part)),
  );
  holds(mangled(stamp), (date) => passes(valid, date) === (date === stamp));
});

test('a range lies inside its object, and conditions hold only for its ETag', () => {
  holds(mangled('bytes=10-20'), fc.nat(30), (range, sizeBytes) => {
    const found = tried(() => rangeOf({ range }, { sizeBytes, etag: '' }));
    return !Array.isArray(found) || (found[0] >= 0 && found[0] < found[1] && found[1] <= sizeBytes);
  });
  holds(fc.array(fc.constantFrom('"a"', '"b"', 'W/"a"', ' "c" '), { minLength: 1 }), (list) => {
    const [header, info] = [list.join(), { etag: 'a', modifiedMs: 0 }];
    expect([
      tried(() => isUnmodified({ 'if-match': header }, info)) === false,
      writeCondition({ 'if-match': header }).includes('a'),
      isUnmodified({ 'if-none-match': header }, info),
    ]).toEqual([list.includes('"a"'), list.includes('"a"'), header.includes('"a"')]);
  });
});

test('the CRCs of parts add up to that of the whole', async () => {
  const sumOf = async (name: string, data: Buffer) => {
    const checksummer = await checksummerFor(name);
    checksummer.update(data);
    return checksummer.digest();
  };
  expect((await sumOf('x-amz-checksum-crc32', Buffer.from('x'))).readUInt32BE()).toBe(crc32('x'));
  await fc.assert(
    fc.asyncProperty(
      fc.constantFrom('crc32', 'crc32c', 'crc64nvme'),
      fc.array(bytes(300)),
      async (algorithm, parts) => {
        const name = `x-amz-checksum-${algorithm}`;
        const sums = await Promise.all(
          parts.map(async (part) => ({ value: await sumOf(name, part), sizeBytes: part.length })),
        );
        expect(combineCrcs(name, sums)).toEqual(await sumOf(name, Buffer.concat(parts)));
      },
    ),
    { numRuns: 50 },
  );
});

test('any NBD negotiation gets answers and then a hang-up', async () => {
  const option = fc
    .tuple(
      fc.oneof(fc.nat(12), fc.constantFrom(...Object.values(ATTACH_OPTION))),
      fc.array(fc.constantFrom(0, 0, 0, 1, 4, 255), { maxLength: 16 }),
    )
    .map(([number, data]) =>
      Buffer.concat([Buffer.from('IHAVEOPT'), pack([4, number], [4, data.length]), Buffer.from(data)]),
    );
  await fc.assert(
    fc.asyncProperty(
      fc.array(fc.oneof({ arbitrary: option, weight: 9 }, { arbitrary: bytes(20), weight: 1 })),
      async (options) => {
        const stream = new Duplex({ read() {}, write: (_, __, done) => done() });
        for (const piece of [pack([4, 3]), Buffer.concat(options), null]) stream.push(piece);
        const source = {
          gate: { refusal: () => null },
          volumes: { list: async () => [{ name: 'disk' }] },
          opener: { open: async () => null, standing: async () => null },
        };
        const parts = { exportsFor: () => new VolumeExports(source, ALL_RIGHTS), patiently: (_, step) => step };
        const ending = await new Handshake(new Wire(stream), parts).run().catch((error) => error);
        return ending === null || ending instanceof Hangup;
      },
    ),
    RUNS,
  );
});
