import type { TabletKind } from '../tablets/kind.js';
import { MAX_VOLUME_BYTES } from './geometry.js';
import { salvageVolume } from './tablet/salvage.js';
import { startVolume } from './tablet/tablet.js';

/** Every volume that holds data has logged one of these commands, and no bucket does. */
const TELLING_COMMANDS = ['open', 'seal', 'run', 'take', 'layers'];

export const volumeKind: TabletKind = {
  async start(context) {
    const { volume, ...running } = await startVolume(context);
    return {
      ...running,
      lost: volume.lost,
      lagging: volume.lagging,
      describe: ({ name, sizeBytes = 0 }) => ({ volume: { name, sizeBytes, ...volume.report() } }),
    };
  },
  salvage: salvageVolume,
  recognise: (commands) =>
    commands.some((command) => TELLING_COMMANDS.includes(command)) ? { sizeBytes: MAX_VOLUME_BYTES } : null,
};
