import type { VolumeRights } from '../../config/volume-rights.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { noSuchVolume } from '../../volumes/client/errors.js';
import { checkHolder, parseExport, parseVersion } from '../../volumes/client/names.js';
import type { OpenedVolume, VolumeOpener } from '../../volumes/client/opener.js';
import type { Volumes } from '../../volumes/client/volumes.js';
import type { Gate } from '../gate.js';
import {
  ATTACH_OPTION,
  decodeOption,
  encodeOption,
  type Opened,
  openingSchema,
  questionSchema,
} from './attach-options.js';
import { type Description, type Export, type Exports, Refusal } from './export.js';
import { OPTION_REPLY } from './protocol.js';

export interface VolumeSource {
  volumes: Volumes;
  opener: VolumeOpener;
  gate: Gate;
}

/** The cluster's volumes as a node offers them to one client, within the rights of its certificate. */
export class VolumeExports implements Exports {
  constructor(
    private readonly source: VolumeSource,
    private readonly rights: VolumeRights,
    private readonly closed: AbortSignal,
  ) {}

  async names(): Promise<string[]> {
    this.#admit();
    return (await this.source.volumes.list()).map(({ name }) => name).filter((name) => this.#mayUse(name));
  }

  async describe(name: string): Promise<Description> {
    const { volume, holder } = parseExport(name);
    const plain = await this.#export(volume, holder !== null, (opener) => opener.open(volume, this.closed));
    return holder === null ? plain : { sizeBytes: plain.sizeBytes, readOnly: false, multiConn: false };
  }

  open(name: string): Promise<Export> {
    const { volume, holder } = parseExport(name);
    return this.#export(volume, holder !== null, (opener) =>
      holder === null ? opener.open(volume, this.closed) : opener.hold(volume, { holder, force: false }, this.closed),
    );
  }

  async extension(option: number, data: Buffer): Promise<{ answer: Buffer; export?: Export } | null> {
    if (option === ATTACH_OPTION.ask) {
      const { name, after } = decodeOption(questionSchema, data);
      return {
        answer: encodeOption(await this.#use(name, false, (opener) => opener.standing(name, after, this.closed))),
      };
    }
    if (option !== ATTACH_OPTION.open) return null;
    const { name, claim } = decodeOption(openingSchema, data);
    const opened = await this.#export(name, claim !== null, (opener) => {
      if (!claim) return opener.open(name, this.closed);
      const { holder, instance, after, force, ifPrimary } = claim;
      checkHolder(holder);
      return opener.hold(name, { holder, force, attach: { instance, after } }, this.closed, ifPrimary);
    });
    const answer: Opened = { sizeBytes: opened.sizeBytes, replay: opened.hold?.lost ?? false };
    return { answer: encodeOption(answer), export: { ...opened, readOnly: claim === null } };
  }

  async #export(
    name: string,
    holding: boolean,
    open: (opener: VolumeOpener) => Promise<OpenedVolume | null>,
  ): Promise<Export> {
    const { volume, readOnly, ...opened } = await this.#use(name, holding, open);
    const { sizeBytes } = volume;
    return {
      ...opened,
      device: volume,
      sizeBytes,
      readOnly: readOnly || this.rights.readOnly,
      multiConn: !opened.hold,
    };
  }

  async #use<T>(name: string, holding: boolean, work: (opener: VolumeOpener) => Promise<T | null>): Promise<T> {
    const hint = '"pilebridge certs client" makes a certificate with other rights.';
    const { volume, snapshot } = parseVersion(name);
    if (!this.#mayUse(volume))
      throw new PilebridgeError('REFUSED', `This client's certificate is not for volume "${volume}".`, hint);
    if (holding && snapshot !== null)
      throw new PilebridgeError(
        'REFUSED',
        `${name} is a snapshot, which is only read, so nobody holds it.`,
        'Open it without a holder.',
      );
    if (holding && this.rights.readOnly)
      throw new PilebridgeError('REFUSED', "This client's certificate is only for reading, so it holds nothing.", hint);
    this.#admit();
    const result = await work(this.source.opener);
    if (result) return result;
    throw noSuchVolume(volume);
  }

  #mayUse(name: string): boolean {
    return this.rights.volumes?.includes(name) ?? true;
  }

  #admit(): void {
    const refusal = this.source.gate.refusal();
    if (refusal !== null) throw new Refusal(OPTION_REPLY.shutdown, refusal);
  }
}
