/** How one pile stores a blob. Each quorum counts a group's disks. */
export interface Scheme {
  width: number;
  /** How many disks it takes to read a blob. With 1, each holds a whole copy. */
  dataParts: number;
  writeQuorum: number;
  /** A majority, so that only one issuer wins a generation block. */
  blockQuorum: number;
  /** Meets every block quorum. */
  pingQuorum: number;
  /** Counts only complete disks. It meets every write quorum. */
  readQuorum: number;
  /** So many complete disks that lack a blob prove that it was never acknowledged. */
  denials: number;
  /**
   * Every request needs each disk that is not blank, and the quorums above are the least that this can come to. So only
   * a commit, which makes a disk blank, lets the group go on without that disk.
   */
  needsAll?: true;
}

export const SCHEMES = {
  none: { width: 1, dataParts: 1, writeQuorum: 1, blockQuorum: 1, pingQuorum: 1, readQuorum: 1, denials: 1 },
  'mirror-2': {
    width: 2,
    dataParts: 1,
    writeQuorum: 1,
    blockQuorum: 1,
    pingQuorum: 1,
    readQuorum: 1,
    denials: 1,
    needsAll: true,
  },
  'mirror-3': { width: 3, dataParts: 1, writeQuorum: 2, blockQuorum: 2, pingQuorum: 2, readQuorum: 2, denials: 2 },
  'block-4-2': { width: 6, dataParts: 4, writeQuorum: 5, blockQuorum: 4, pingQuorum: 3, readQuorum: 4, denials: 2 },
} as const satisfies Record<string, Scheme>;

export type Redundancy = keyof typeof SCHEMES;

export const REDUNDANCIES = Object.keys(SCHEMES) as Redundancy[];
