import type { Settings } from '../config/settings.js';
import type { Distconf } from '../distconf/distconf.js';
import type { StoreFacts } from '../distconf/stores.js';
import type { Bridge } from '../proxyproxy/view.js';
import type { Wait } from '../proxyproxy/strain.js';
import type { Directory } from '../tablets/directory.js';
import type { Peers } from './sickness.js';

/** What each node tells its peers twice a second. */
export interface Beat extends StoreFacts {
  configId: string | null;
  full: boolean;
  hasQuorum: boolean;
  /** It takes no more clients, and holds no request. */
  drained: boolean;
  /** It is about to exit, so its tablets should move. */
  stopping: boolean;
  waits: Wait[];
  /** It has served a client in the last seconds. */
  busy: boolean;
  /** The nodes that its disk or its volumes have marked. */
  lagging: string[];
  /** The nodes that this one cannot reach. */
  unreachable: string[];
}

/** What a controller sees through the node that it runs on. */
export interface ControllerContext {
  node: string;
  bridge: Bridge;
  distconf: Distconf;
  settings: Settings;
  directory: Directory;
  peer: Peers;
  /** Whether another process has been found to run as this node. */
  isClone: () => boolean;
}
