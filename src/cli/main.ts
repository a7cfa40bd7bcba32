import { Errors, run } from '@oclif/core';
import { hasCode, messageOf, PilebridgeError } from '../runtime/errors.js';
import { printable } from '../runtime/text.js';

/** A failure whose command has a result to print beside it. */
export class FailureWithResult extends Error {
  constructor(
    readonly failure: PilebridgeError,
    readonly result: object,
  ) {
    super(failure.message);
  }
}

function explain(error: unknown): PilebridgeError {
  if (error instanceof FailureWithResult) return error.failure;
  if (error instanceof PilebridgeError) return error;
  const message = messageOf(error).replace(/\s*See more help with --help$/, '');
  if (error instanceof Errors.CLIError) return new PilebridgeError('USAGE', message, 'Add --help to see the usage.');
  return new PilebridgeError(
    'FAULT',
    message,
    'This was unexpected. "pilebridge status" shows the state of the cluster.',
  );
}

/** Runs a command, reports any failure in the one error shape, and exits once all output is written. */
export async function main(root: string, argv: string[]): Promise<never> {
  // A reader that has seen enough, such as `head`, must not interrupt a change.
  for (const stream of [process.stdout, process.stderr]) {
    stream.on('error', (error) => {
      if (!hasCode(error, 'EPIPE')) throw error;
    });
  }
  let exitCode = 0;
  try {
    await run(argv, root);
  } catch (error) {
    const { code, message, hint } = explain(error);
    ({ exitCode } = explain(error));
    const result = error instanceof FailureWithResult ? error.result : {};
    if (argv.includes('--json'))
      process.stdout.write(`${JSON.stringify({ ...result, error: { code, message, hint } }, null, 2)}\n`);
    else process.stderr.write(`${`Error: ${message}\n${hint}`.split('\n').map(printable).join('\n')}\n`);
  }
  await Promise.all(
    [process.stdout, process.stderr].map((stream) => new Promise((resolve) => stream.write('', resolve))),
  );
  process.exit(exitCode);
}
