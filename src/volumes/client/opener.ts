import { type ClusterConfig, nodesOf } from '../../distconf/config.js';
import { isFirstLevel } from '../../distconf/level.js';
import { hasInLineage } from '../../distconf/lineage.js';
import { refuse } from '../../piles/operations.js';
import { sleep } from '../../runtime/clock.js';
import { Fault } from '../../runtime/fault.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { Entry } from '../../tablets/catalog.js';
import type { Directory } from '../../tablets/directory.js';
import type { Client } from '../../tablets/tablet.js';
import { type Claim, NEVER_HELD } from '../tablet/holds.js';
import type { Taken } from '../tablet/sessions.js';
import type { VolumeApi } from '../tablet/tablet.js';
import { noSuchSnapshot, requireWhole } from './errors.js';
import { parseVersion } from './names.js';
import { Volume } from './volume.js';

/** How long a request waits while service is paused. */
export const PATIENCE_MS = 24 * 3_600_000;
/** A client does not wait for its disconnect to be logged, so the next one may come first. */
const RELEASE_MS = 300;

export interface OpenedVolume {
  volume: Volume;
  readOnly: boolean;
  hold: {
    /** Whether unflushed writes of the holder's earlier sessions may have been lost. */
    lost: boolean;
    /** Throws FENCED once the session is not the newest. */
    check: () => Promise<void>;
    release: () => Promise<void>;
  } | null;
  /** For a connection that holds nothing: throws STOPPED once the volume has been rolled back. */
  check?: () => Promise<void>;
  /** For a snapshot: the volume's other snapshots, by name, with their ids. Those taken before it are `older`. */
  others?: Map<string, { id: string; older: boolean }>;
}

/** A config, as far as is needed to tell whether another comes from it. */
export type ConfigName = Pick<ClusterConfig, 'id' | 'generation'> & { epoch: string };

/** A volume as its tablet has just confirmed it. */
export interface Standing {
  /** Differs for a volume that was made anew under the same name. */
  tablet: number;
  /** Differs after a rollback, and for a snapshot that was taken anew under the same name. */
  version?: string;
  sizeBytes: number;
  session: string;
  holder: string | null;
  instance: string | null;
  /** The node that runs the tablet. */
  host: string | null;
  config: ConfigName;
  /** Some nodes of each pile, for a client that does not know this config yet. */
  nodes?: { name: string; pile: string; address: string }[];
}

/** So many nodes of each pile keep a `Standing` within one option of NBD. */
const NODES_TOLD = 12;

function nodesToTell(config: ClusterConfig, host: string | null): NonNullable<Standing['nodes']> {
  return config.piles.flatMap(({ name: pile }) =>
    nodesOf(config, pile)
      .flatMap(({ name, nbd }) => (nbd ? { name, pile, address: nbd } : []))
      .filter(({ name }, index) => index < NODES_TOLD || name === host),
  );
}

export interface OpenerParts {
  directory: Directory;
  config: () => ClusterConfig;
  /** Throws unless the format level allows the feature. */
  requireLevel: (feature: string) => void;
}

interface Found {
  entry: Entry;
  tablet: Client<VolumeApi>;
  sizeBytes: number;
  snapshot?: { id: string; others: NonNullable<OpenedVolume['others']> };
}

/** Why a claim was refused. A `Fault` means that another try may succeed. */
function claimError(
  volume: string,
  claimant: string,
  ifPrimary: string | undefined,
  { refusal, holder, pile }: Taken & { refusal: string },
): Error {
  if (refusal === 'overtaken') return new Fault('RACE', `another connection has just taken volume ${volume}`);
  const cause =
    refusal === 'held'
      ? `Volume ${volume} is held by ${holder ?? ''}`
      : `Holder ${claimant} is barred from volume ${volume}, because its hold was broken`;
  if (ifPrimary !== undefined && ifPrimary !== pile)
    return refuse(`${cause}, and pile ${pile} serves it, not ${ifPrimary}.`, 'Nothing was forced.');
  return refuse(
    `${cause}.`,
    refusal === 'held'
      ? `Stop that client. If it is gone, run "pilebridge volume detach ${volume}".`
      : `Its caches are stale, so restart whatever used the volume. Then run "pilebridge volume allow ${volume} --holder ${claimant}".`,
  );
}

/**
 * Opens volumes for clients' connections. Each method returns null if there is no such volume, and no request is sent
 * again once `closed` aborts.
 */
export class VolumeOpener {
  constructor(
    private readonly runtime: Runtime,
    private readonly parts: OpenerParts,
  ) {}

  /** The connection may write until the volume is taken, and not at all if it is held now or is a snapshot. */
  async open(name: string, closed: AbortSignal): Promise<OpenedVolume | null> {
    const found = await this.#find(name, closed);
    if (!found) return null;
    const { tablet, sizeBytes, snapshot } = found;
    const { mark, holds = NEVER_HELD, rollbacks } = await tablet.mark({});
    const version = snapshot ? { snapshot: snapshot.id } : { rollbacks: rollbacks ?? 0 };
    // No session has the empty id once there has been a hold.
    const access = { session: holds.hold ? '' : holds.session, known: mark, hold: null, version };
    const volume = new Volume(this.runtime.clock, tablet, sizeBytes, access);
    if (snapshot) return { volume, readOnly: true, hold: null, others: snapshot.others };
    // A tablet of the first release has no such call, and one may come to run the volume until the level is raised.
    const check = async (): Promise<void> => {
      if (!isFirstLevel(this.parts.config())) await tablet.checkRollbacks({ rollbacks: rollbacks ?? 0 });
    };
    return { volume, readOnly: holds.hold !== null, hold: null, check };
  }

  async hold(name: string, claim: Claim, closed: AbortSignal, ifPrimary?: string): Promise<OpenedVolume | null> {
    const { clock, random } = this.runtime;
    this.parts.requireLevel('Holding a volume');

    const found = await this.#find(name, closed);
    if (!found) return null;
    const { entry, tablet } = found;
    const session = random.id();
    let taken = await tablet.take({ session, claim, ifPrimary });
    if (taken.refusal === 'held') {
      await sleep(clock, RELEASE_MS);
      taken = await tablet.take({ session, claim, ifPrimary });
    }
    if (taken.refusal !== null) throw claimError(name, claim.holder, ifPrimary, taken);
    const { lost } = taken;
    const replays = claim.attach !== undefined;
    const access = { session, known: replays && lost ? taken.mark : taken.known, hold: { replays } };
    return {
      volume: new Volume(clock, tablet, entry.sizeBytes, access),
      readOnly: false,
      hold: {
        lost,
        check: () => tablet.check({ session }),
        // A client closes its socket straight after its disconnect.
        release: () => this.parts.directory.router.open<VolumeApi>(entry, PATIENCE_MS).release({ session }),
      },
    };
  }

  /** Refuses a client that was last served under a config from which this node's does not come. */
  async standing(name: string, after: ConfigName | null, closed: AbortSignal): Promise<Standing | null> {
    const { directory, requireLevel } = this.parts;
    const sameHistory = (): ConfigName => {
      const config = this.parts.config();
      if (after && (config.epoch.id !== after.epoch || !hasInLineage(config, after)))
        throw new Fault('RACE', 'it is behind, or serves another history after a force recovery or a split brain');
      return { id: config.id, generation: config.generation, epoch: config.epoch.id };
    };
    // In this order, since a node that has missed the raising of the level must not end an attach that runs.
    sameHistory();
    requireLevel('Attaching a volume');
    const found = await this.#find(name, closed);
    if (!found) return null;
    const { entry, tablet } = found;
    const { holds = NEVER_HELD, rollbacks = 0 } = await tablet.mark({});
    const { session, hold } = holds;
    const [host, config] = [directory.router.hostOf(entry), sameHistory()];
    return {
      tablet: entry.id,
      version: found.snapshot?.id ?? String(rollbacks),
      sizeBytes: found.sizeBytes,
      session,
      holder: hold?.holder ?? null,
      instance: hold?.instance ?? null,
      host,
      config,
      ...(config.id !== after?.id && { nodes: nodesToTell(this.parts.config(), host) }),
    };
  }

  async #find(name: string, closed: AbortSignal): Promise<Found | null> {
    const { directory, requireLevel } = this.parts;
    const { volume, snapshot: wanted } = parseVersion(name);
    const entry = await directory.catalog(PATIENCE_MS, closed).find({ kind: 'volume', name: volume });
    if (!entry) return null;
    requireWhole(entry);
    const tablet = directory.router.open<VolumeApi>(entry, PATIENCE_MS, closed);
    if (wanted === null) return { entry, tablet, sizeBytes: entry.sizeBytes };
    requireLevel('Opening a snapshot');
    const { snapshots } = await tablet.layers({ measured: false });
    const at = snapshots.findIndex((one) => one.name === wanted);
    const { id, sizeBytes } = snapshots[at] ?? {};
    if (id === undefined || sizeBytes === undefined) throw noSuchSnapshot(volume, wanted);
    const others = new Map(snapshots.map((one, index) => [one.name, { id: one.id, older: index < at }]));
    return { entry, tablet, sizeBytes, snapshot: { id, others } };
  }
}
