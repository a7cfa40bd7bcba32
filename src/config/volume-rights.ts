/** What an NBD client may do. */
export interface VolumeRights {
  /** Null for all. */
  volumes: string[] | null;
  readOnly: boolean;
}

export const ALL_RIGHTS: VolumeRights = { volumes: null, readOnly: false };

const SCHEME = 'pilebridge:';
const VOLUME = `${SCHEME}volume/`;
const READ_ONLY = `${SCHEME}read-only`;

/** The limits, as URIs among a certificate's alternative names. */
export function limitsOf({ volumes, readOnly }: VolumeRights): string[] {
  return [...(volumes ?? []).map((name) => VOLUME + name), ...(readOnly ? [READ_ONLY] : [])];
}

/** Reads the alternative names as Node lists them. A limit that this release does not know allows nothing. */
export function rightsIn(alternativeNames = ''): VolumeRights {
  const limits = alternativeNames
    .split(', ')
    .filter((name) => name.includes(SCHEME))
    .map((name) => name.replace(/^URI:/, ''));
  const volumes = limits.filter((limit) => limit.startsWith(VOLUME)).map((limit) => limit.slice(VOLUME.length));
  const readOnly = limits.includes(READ_ONLY);
  if (limits.some((limit) => limit !== READ_ONLY && !limit.startsWith(VOLUME))) return { volumes: [], readOnly };
  return { volumes: volumes.length > 0 ? volumes : null, readOnly };
}
