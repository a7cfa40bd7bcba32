import type { Settings } from '../config/settings.js';
import type { Distconf } from '../distconf/distconf.js';
import type { Bridge } from '../proxyproxy/view.js';
import type { Directory } from '../tablets/directory.js';
import type { Peers } from './peers.js';

/** What a controller sees through the node that it runs on. */
export interface ControllerContext {
  node: string;
  bridge: Bridge;
  distconf: Distconf;
  settings: Settings;
  directory: Directory;
  peer: Peers;
  /** Whether this process is a clone, or its node has been removed. */
  isRefused: () => boolean;
}
