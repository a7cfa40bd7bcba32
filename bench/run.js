// npm run bench -- [NAME[:PART]...]
import { row } from './table.js';

const NAMES = ['volumes', 'attach', 'snapshots', 'objects', 'buckets', 'changes', 'rejoin', 'distance', 'growth'];
const asked = (process.argv.length > 2 ? process.argv.slice(2) : NAMES).map((word) => word.split(':'));
if (asked.some(([name]) => !NAMES.includes(name))) throw new Error(`The benchmarks are ${NAMES.join(', ')}.`);

row('Work', 'pilebridge', 'Peer', 'Ratio');
row(...Array(4).fill('---'));
for (const [name, part] of asked) await (await import(`./${name}.js`)).default(part);
