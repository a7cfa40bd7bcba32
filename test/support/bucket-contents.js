/**
 * Walks a bucket's whole index. Returns the blobs that it holds, and the first way in which its entries disagree with
 * each other or with its counters. The simulator runs built code and the unit tests the source, so each passes its own.
 */
export async function contentsOf({ BucketHoldings, countEntry, noUsage, PAST }, machine, index) {
  const [holdings, blobs, usage] = [new BucketHoldings(machine, index), [], noUsage()];
  for (let after = ''; after !== null;) {
    const page = await holdings.page(after);
    blobs.push(...page.holdings.flatMap((holding) => holding.blobs));
    after = page.next;
  }
  const entries = await index.read(async (view) => {
    const [cursor, pairs] = [view.scan('', PAST), []];
    while (await cursor.nextLive()) pairs.push([cursor.key, cursor.value]);
    return pairs;
  });
  const [owners, lists] = [new Set(), new Set()];
  for (const [name, value] of entries) {
    countEntry(usage, name, value, 1);
    const stored = JSON.parse(value);
    if ('bp'.includes(name[0])) lists.add(name.slice(name.indexOf('\0') + 1, name.lastIndexOf('/')));
    else owners.add({ o: stored[5]?.list, g: stored.list, u: stored.id }[name[0]]);
  }
  const [counted, kept] = [usage, machine.usage].map((one) => JSON.stringify({ ...one, lockings: undefined }));
  const orphan = [...lists].find((list) => !owners.has(list));
  const flaw =
    (counted !== kept && `its entries add up to ${counted}, and it has counted ${kept}`) ||
    (orphan && `nothing refers to the list ${orphan}`) ||
    (new Set(blobs).size < blobs.length && 'a blob is held twice') ||
    null;
  return { blobs: blobs.sort(), flaw };
}
