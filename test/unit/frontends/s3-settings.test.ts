import fc from 'fast-check';
import { expect, test } from 'vitest';
import { corsElements, corsHeaders, corsIn } from '../../../src/frontends/s3/bucket/cors.js';
import { lifecycleElements, lifecycleIn } from '../../../src/frontends/s3/bucket/lifecycle.js';
import { lockIn, versioningIn } from '../../../src/frontends/s3/bucket/settings.js';
import { S3Error } from '../../../src/frontends/s3/errors.js';
import { tagElements, tagsIn, tagsInHeader } from '../../../src/frontends/s3/object/tags.js';
import { toStored } from '../../../src/frontends/s3/target.js';
import { buildXml, parseXml, timeOf } from '../../../src/frontends/s3/xml.js';
import { holds, mangled, text, tried } from '../../support/properties.js';

const DAY_MS = 86_400_000;
const NOT_PRINTABLE = /[\p{Cc}\ufffd-\uffff]/gu;

const fromXml = (read, inner: string) => tried(() => read(parseXml(`<Root>${inner}</Root>`, 'Root')));
const throughXml = (read, content: object) => tried(() => read(parseXml(buildXml('Root', content), 'Root')));
const objectTags = (element) => tagsIn(element, 'object');
const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined });

const printable = text.map((any) => any.replace(NOT_PRINTABLE, ''));
const name = printable.filter((some) => some !== '');
const tags = fc.uniqueArray(fc.tuple(name, printable), { selector: ([key]) => key, maxLength: 10 });
const days = fc.integer({ min: 1, max: 1_000_000 });

test('tags survive XML and the header', () => {
  holds(tags, (all) => {
    expect(throughXml(objectTags, { TagSet: { Tag: tagElements(all) } })).toEqual(all);
    expect(tagsInHeader(String(new URLSearchParams(all)))).toEqual(all);
  });
  holds(mangled('a=b&c=%C3%A9'), (header) => {
    const found = tried(() => tagsInHeader(toStored(header)));
    expect(found.code ?? found.flat().join().match(NOT_PRINTABLE)).toBeOneOf(['InvalidTag', null]);
  });
});

test('tags are bounded', () => {
  const count = (length: number) => Array.from({ length }, (_, index) => [`k${index}`, '']);
  const codeOf = (all: string[][], of = 'object') =>
    throughXml((element) => tagsIn(element, of), { TagSet: { Tag: tagElements(all) } }).code;
  expect([codeOf(count(10)), codeOf(count(50), 'bucket'), codeOf([['k'.repeat(128), 'v'.repeat(256)]])]).toEqual(
    Array(3).fill(undefined),
  );
  const wrong = [count(11), [['k'.repeat(129), '']], [['k', 'v'.repeat(257)]], [['', '']], [['aws:k', '']]];
  expect([codeOf(count(51), 'bucket'), ...[...wrong, [...count(1), ...count(1)]].map((all) => codeOf(all))]).toEqual(
    Array(7).fill('InvalidTag'),
  );
});

test('lifecycle rules survive XML', () => {
  const common = { id: name, enabled: fc.boolean(), prefix: text.map(toStored) };
  const narrow = fc.record({
    ...common,
    tags,
    aboveBytes: maybe(fc.nat(99)),
    belowBytes: maybe(fc.integer({ min: 100 })),
    days: maybe(days),
    olderDays: days,
    olderKept: maybe(fc.integer({ min: 1, max: 100 })),
  });
  const wide = { ...common, tags: fc.constant([]), isBare: maybe(fc.constant(true)), abortDays: maybe(days) };
  const rule = fc.oneof(
    narrow,
    fc.record({ ...wide, loneMarkers: fc.boolean() }),
    fc.record({ ...wide, dateMs: days.map((day) => day * DAY_MS) }),
  );
  holds(fc.uniqueArray(rule, { selector: ({ id }) => id, minLength: 1, maxLength: 4 }), (rules) => {
    expect(throughXml(lifecycleIn, lifecycleElements(rules))).toEqual(rules);
  });
});

const ruleWith = (inner: string, filter = '<Filter/>') => `<Rule><Status>Enabled</Status>${filter}${inner}</Rule>`;
const expiration = (inner: string) => `<Expiration>${inner}</Expiration>`;
const IN_A_DAY = expiration('<Days>1</Days>');
const TAG = '<Tag><Key>k</Key><Value>v</Value></Tag>';

test('a lifecycle rule with anything that is not understood is refused, since it would delete more', () => {
  const older = '<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration>';
  const abort =
    '<AbortIncompleteMultipartUpload><DaysAfterInitiation>1</DaysAfterInitiation></AbortIncompleteMultipartUpload>';
  const valid =
    ruleWith(IN_A_DAY + older, `<Filter><And><Prefix>p</Prefix>${TAG}</And></Filter>`) + ruleWith(abort, '<Prefix/>');
  expect(fromXml(lifecycleIn, valid)).toHaveLength(2);
  for (const { index } of valid.matchAll(/</g))
    expect(fromXml(lifecycleIn, `${valid.slice(0, index)}<Odd>1</Odd>${valid.slice(index)}`).code, `at ${index}`).toBe(
      'MalformedXML',
    );
  const refusals = {
    MalformedXML: [
      '',
      ruleWith(IN_A_DAY).repeat(1001),
      ruleWith(IN_A_DAY, ''),
      ruleWith(IN_A_DAY, '<Filter>logs/</Filter>'),
      ruleWith(IN_A_DAY, `<Filter><Prefix>p</Prefix>${TAG}</Filter>`),
      ruleWith(expiration('<Days>1</Days><Date>2030-01-01</Date>')),
    ],
    InvalidArgument: [
      ruleWith(expiration('<Days>0</Days>')),
      ruleWith(expiration('<Days>1000001</Days>')),
      ruleWith(expiration('<Date>2030-01-01T01:00:00Z</Date>')),
      ruleWith(`<ID>${'i'.repeat(256)}</ID>${IN_A_DAY}`),
      ruleWith(`<ID>&#xfffe;</ID>${IN_A_DAY}`),
      ruleWith(`<ID>twice</ID>${IN_A_DAY}`).repeat(2),
    ],
    InvalidRequest: [ruleWith(''), ruleWith(abort, `<Filter>${TAG}</Filter>`)],
    NotImplemented: [ruleWith('<Transition><Days>1</Days></Transition>')],
  };
  for (const [code, documents] of Object.entries(refusals))
    expect(documents.map((xml) => fromXml(lifecycleIn, xml).code)).toEqual(documents.map(() => code));
  expect(fromXml(lifecycleIn, ruleWith(IN_A_DAY).repeat(1000))).toHaveLength(1000);
});

const corsRule = (inner = '') =>
  `<CORSRule><AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod>${inner}</CORSRule>`;

test('CORS rules survive XML, and are bounded', () => {
  const tokens = fc.array(fc.stringMatching(/^[\w&'-]{1,9}\*?$/));
  const rule = fc.record({
    id: maybe(name),
    origins: fc.array(fc.stringMatching(/^[!-)+-~]{1,20}\*?$/), { minLength: 1 }),
    methods: fc.subarray(['GET', 'HEAD', 'PUT', 'POST', 'DELETE'], { minLength: 1 }),
    headers: tokens,
    exposed: tokens,
    maxAgeSeconds: maybe(fc.nat()),
  });
  holds(fc.array(rule, { minLength: 1, maxLength: 4 }), (rules) => {
    expect(throughXml(corsIn, corsElements(rules))).toEqual(rules);
  });
  const flaws = [
    '<AllowedMethod>PATCH</AllowedMethod>',
    '<AllowedOrigin>*.*</AllowedOrigin>',
    '<ExposeHeader>a&#13;&#10;Set-Cookie: b</ExposeHeader>',
    `<ExposeHeader>${'h'.repeat(4097)}</ExposeHeader>`,
    '<MaxAgeSeconds>-1</MaxAgeSeconds>',
    '<ID>&#xfffe;</ID>',
  ];
  expect(flaws.map((flaw) => fromXml(corsIn, corsRule(flaw)).code)).toEqual(flaws.map(() => 'InvalidRequest'));
  expect([100, 101].map((count) => fromXml(corsIn, corsRule().repeat(count)).code)).toEqual([
    undefined,
    'MalformedXML',
  ]);
});

test('an origin is allowed only if a rule spells it, with "*" for any run of characters', () => {
  const short = fc.string({ unit: fc.constantFrom(...'ab.'), maxLength: 3 });
  holds(short, maybe(short), short, (start, end, origin) => {
    const pattern = end === undefined ? start : `${start}*${end}`;
    const rules = [{ origins: [pattern], methods: ['GET'], headers: [], exposed: [] }];
    const model = new RegExp(`^${pattern.replaceAll('.', '\\.').replace('*', '.*')}$`);
    expect(corsHeaders(rules, origin, 'GET', []) !== null).toBe(model.test(origin));
  });
});

const lockWith = (period: string) =>
  `<ObjectLockEnabled>Enabled</ObjectLockEnabled><Rule><DefaultRetention><Mode>COMPLIANCE</Mode>${period}</DefaultRetention></Rule>`;

test('a default retention is from a day to 100 years', () => {
  const counts = fc.oneof(fc.integer({ min: -1, max: 101 }), fc.integer({ min: 36_499, max: 36_501 }));
  holds(counts, fc.constantFrom('Days', 'Years'), (count, unit) => {
    const found = fromXml(lockIn, lockWith(`<${unit}>${count}</${unit}>`));
    const fits = count >= 1 && count <= (unit === 'Days' ? 36_500 : 100);
    expect(found.code ?? found.retention).toEqual(
      fits ? { mode: 'COMPLIANCE', count, unit } : 'InvalidRetentionPeriod',
    );
  });
  expect(fromXml(lockIn, lockWith('<Days>1</Days><Years>1</Years>')).code).toBe('MalformedXML');
});

test('any setting is read or refused', () => {
  for (const [read, valid] of [
    [lifecycleIn, ruleWith(expiration('<Date>2030-01-01T00:00:00Z</Date>'), `<Filter>${TAG}</Filter>`)],
    [corsIn, corsRule('<MaxAgeSeconds>60</MaxAgeSeconds>')],
    [lockIn, lockWith('<Days>10</Days>')],
    [versioningIn, '<Status>Enabled</Status><MfaDelete>Disabled</MfaDelete>'],
    [objectTags, `<TagSet>${TAG}</TagSet>`],
  ] as const) {
    expect(fromXml(read, valid)).not.toBeInstanceOf(S3Error);
    holds(mangled(valid), (xml) => void expect(fromXml(read, xml).status).toBeOneOf([undefined, 400, 501]));
  }
});

test('a time is read with its zone, and a day that no calendar has is not', () => {
  holds(fc.date({ min: new Date(0), max: new Date('9999-01-01'), noInvalidDate: true }), (date) => {
    const iso = date.toISOString();
    expect([iso, iso.replace('Z', '000+00:00'), iso.replace('Z', '+0100'), iso.slice(0, -1)].map(timeOf)).toEqual([
      +date,
      +date,
      date - 3_600_000,
      null,
    ]);
  });
  const twoDigits = fc.nat(33).map((number) => String(number).padStart(2, '0'));
  holds(twoDigits, twoDigits, fc.constantFrom('', 'T00:00Z', 'T00:00:00+0000'), (month, day, time) => {
    const date = new Date(Date.UTC(2031, month - 1, day));
    const exists = date.getUTCMonth() === month - 1 && date.getUTCDate() === +day;
    expect(timeOf(`2031-${month}-${day}${time}`)).toBe(exists ? +date : null);
  });
  holds(mangled('2031-01-01T00:00:00.000Z'), (typed) => timeOf(typed) === null || Number.isInteger(timeOf(typed)));
});
