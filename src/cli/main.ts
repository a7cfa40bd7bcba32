import { fileURLToPath } from 'node:url';
import { Config, Errors, run, settings } from '@oclif/core';
import { hasCode, messageOf, PilebridgeError } from '../runtime/errors.js';
import { printable } from '../runtime/text.js';
import { configFlagIn, withConfig } from './hints.js';
import { checkCommandLine } from './suggestions.js';

// Under NODE_ENV=development or test, oclif would load a compiler to look for sources.
settings.enableAutoTranspile = false;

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

/** Runs a command, reports any failure in the one error shape, and returns the exit code. */
export async function execute(root: string, argv: string[]): Promise<number> {
  try {
    const config = await Config.load(root.startsWith('file:') ? fileURLToPath(root) : root);
    checkCommandLine(config, argv);
    await run(argv, config);
    return 0;
  } catch (error) {
    const { code, message, exitCode, ...failure } = explain(error);
    const hint = withConfig(failure.hint, configFlagIn(argv));
    const result = error instanceof FailureWithResult ? error.result : {};
    // What `watch` prints is read line by line.
    const indent = argv[0] === 'watch' ? 0 : 2;
    if (argv.includes('--json'))
      process.stdout.write(`${JSON.stringify({ ...result, error: { code, message, hint } }, null, indent)}\n`);
    else process.stderr.write(`${`Error: ${message}\n${hint}`.split('\n').map(printable).join('\n')}\n`);
    return exitCode;
  }
}

/** Exits once all output is written. */
export async function main(root: string, argv: string[]): Promise<never> {
  const streams = [process.stdout, process.stderr];
  // A reader that has seen enough, such as `head`, must not interrupt a change.
  for (const stream of streams) {
    stream.on('error', (error) => {
      if (!hasCode(error, 'EPIPE')) throw error;
    });
  }
  const exitCode = await execute(root, argv);
  await Promise.all(streams.map((stream) => new Promise((resolve) => stream.write('', resolve))));
  process.exit(exitCode);
}
