import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';

const ROOT = join(import.meta.dirname, '..', '..');

const read = (path: string) => readFileSync(join(ROOT, path), 'utf8');
const exists = (path: string) => existsSync(join(ROOT, path));
const filesIn = (folder: string) =>
  readdirSync(join(ROOT, folder), { recursive: true, encoding: 'utf8' }).map((name) => join(folder, name));
const withoutFences = (text: string) => text.replace(/^ *```[^]*?^ *```/gm, '');

const pages = ['README.md', 'CONTRIBUTING.md', ...filesIn('docs').filter((path) => path.endsWith('.md'))];

/** The anchors that GitHub gives a page's headings. A repeated heading gets a number. */
function anchorsOf(text: string) {
  const slugs = [...withoutFences(text).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-'),
  );
  return slugs.map((slug, index) => {
    const earlier = slugs.slice(0, index).filter((other) => other === slug).length;
    return earlier > 0 ? `${slug}-${earlier}` : slug;
  });
}

function relativeLinksOf(page: string, text: string) {
  return [...withoutFences(text).matchAll(/\]\((?![a-z]+:)([^)\s]+)[^)]*\)/g)].map(([, link]) => {
    const [path, anchor] = link.split('#');
    return { link, anchor, target: path ? join(dirname(page), path) : page };
  });
}

function brokenLinks(page: string, text = read(page)) {
  return relativeLinksOf(page, text)
    .filter(({ target, anchor }) => !exists(target) || (anchor && !anchorsOf(read(target)).includes(anchor)))
    .map(({ link }) => link);
}

/** The paths from the repository's root that a text names, and that do not exist. */
function missingPaths(text: string) {
  const paths = text.match(/(?<![\w/-])(?:(?:src|test|bench)\/[\w./-]*\w|docs\/[\w/-]+\.md)/g) ?? [];
  return paths.filter((path) => !exists(path));
}

const findings = (files: string[], check: (file: string) => string[]) =>
  files.flatMap((file) => check(file).map((finding) => `${file}: ${finding}`));

test('every relative link and anchor in the manual resolves', () => {
  expect(findings(pages, brokenLinks)).toEqual([]);
});

test('every page is linked from another', () => {
  const targets = pages.flatMap((page) =>
    relativeLinksOf(page, read(page)).flatMap(({ target }) => (target === page ? [] : target)),
  );
  expect(pages.filter((page) => page !== 'README.md' && !targets.includes(page))).toEqual([]);
});

test('every page and source file that the manual or a sample in config/ names exists', () => {
  expect(findings([...pages, ...filesIn('config')], (file) => missingPaths(read(file)))).toEqual([]);
});

test('the checks find what is broken, and only that', () => {
  const links = ['concepts.md#stores', '../config', 'https://example.com/#x', 'gone.md', 'concepts.md#gone', '#gone'];
  const text = links.map((link) => `[text](${link})`).join(' ');
  expect(brokenLinks('docs/README.md', text)).toEqual(['gone.md', 'concepts.md#gone', '#gone']);
  expect(anchorsOf('# A `b`, c\n```sh\n# On host A\n```\n## A b c')).toEqual(['a-b-c', 'a-b-c-1']);
  expect(missingPaths('`src/gone.ts`, test/gone, test/unit and docs/concepts.md. See docs/gone.md.')).toEqual([
    'src/gone.ts',
    'test/gone',
    'docs/gone.md',
  ]);
});
