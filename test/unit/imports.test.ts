import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';

const SOURCE = join(import.meta.dirname, '..', '..', 'src');

function importsOf(file: string) {
  const targets = [...readFileSync(join(SOURCE, file), 'utf8').matchAll(/ from '(\..*)\.js';/g)];
  return targets.map(([, target]) => join(dirname(file), target));
}

test('no source files import each other in a circle, not even for types', () => {
  const files = readdirSync(SOURCE, { recursive: true, encoding: 'utf8' }).filter((name) => /\.tsx?$/.test(name));
  const imports = new Map(files.map((file) => [file.replace(/\.tsx?$/, ''), importsOf(file)]));
  const [done, circles] = [new Set<string>(), [] as string[]];
  const visit = (file: string, path: string[]) => {
    if (path.includes(file)) circles.push([...path.slice(path.indexOf(file)), file].join(' > '));
    else if (!done.has(file)) for (const target of imports.get(file)) visit(target, [...path, file]);
    done.add(file);
  };
  for (const file of imports.keys()) visit(file, []);
  expect(circles).toEqual([]);
});
