export const turns = async (count = 300) => {
  for (let turn = 0; turn < count; turn++) await new Promise(setImmediate);
};

/** What has become of some work once all that needs no timer has run. */
export const outcome = (work: Promise<unknown>) =>
  Promise.race([
    work.then(
      () => 'done',
      () => 'failed',
    ),
    turns().then(() => 'waiting'),
  ]);
