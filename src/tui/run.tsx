import { render } from 'ink';
import type { ReactElement } from 'react';
import type { Cluster } from '../operator/cluster.js';
import type { Overview } from '../operator/health/monitor.js';
import { sleep, systemClock } from '../runtime/clock.js';
import { App } from './app.js';
import { Screen } from './screen.js';

const LEAST_FRAME_MS = 150;

/** Shows the cluster until the operator quits or `signal` aborts, and then gives the terminal back as it was. */
export async function runTui(
  cluster: Cluster,
  watch: Cluster['watch'],
  readOnly: boolean,
  signal: AbortSignal,
): Promise<void> {
  const screen = new Screen(process.stdout);
  const quit = new AbortController();
  signal.addEventListener('abort', () => quit.abort());
  let overview: Overview | null = null;
  const view = (): ReactElement => (
    <App
      name={cluster.spec.name}
      overview={overview}
      size={{ columns: screen.columns, rows: screen.rows }}
      change={readOnly || !process.stdin.isTTY ? null : (operation, options) => cluster.change(operation, options)}
      hasKeys={Boolean(process.stdin.isTTY as boolean | undefined)}
    />
  );
  // With `debug`, Ink hands over whole frames and leaves the terminal to the screen.
  const ink = render(view(), { stdout: screen as unknown as NodeJS.WriteStream, debug: true, patchConsole: false });
  const exited = ink.waitUntilExit().finally(() => quit.abort());
  const follow = async (): Promise<void> => {
    for await (overview of watch(quit.signal)) {
      ink.rerender(view());
      await sleep(systemClock, LEAST_FRAME_MS, quit.signal);
    }
  };
  screen.on('resize', () => ink.rerender(view()));
  try {
    await Promise.race([exited, follow()]);
  } finally {
    ink.unmount();
    screen.close();
  }
}
