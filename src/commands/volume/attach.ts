import { Flags } from '@oclif/core';
import { BaseCommand, clusterFlags, readTimeoutMs, volumeArgs } from '../../cli/base-command.js';
import { PilebridgeError } from '../../runtime/errors.js';

export default class VolumeAttach extends BaseCommand {
  static override summary = 'Hold a volume, and serve it on this host through any switchover or failover';
  static override description =
    'It prints the URI when it is ready, and runs until it is stopped. It exits 3 if another holds the volume, or once its own hold is broken.';
  static override args = volumeArgs;
  static override examples = [
    '<%= config.bin %> <%= command.id %> disk1 --socket /run/disk1.sock',
    '<%= config.bin %> <%= command.id %> disk1 --socket /run/disk1.sock --force --if-primary b',
  ];
  static override flags = {
    ...clusterFlags,
    socket: Flags.string({ description: 'The Unix socket to serve on', helpValue: 'PATH' }),
    listen: Flags.string({ description: 'Or the loopback address to serve on', helpValue: 'HOST:PORT' }),
    holder: Flags.string({ description: "The name to hold the volume under. Default: this host's", helpValue: 'ID' }),
    'read-only': Flags.boolean({ description: 'Only read, and hold nothing' }),
    force: Flags.boolean({ description: "Break another's hold, and lift this holder's bar" }),
    'if-primary': Flags.string({ description: 'Force only while this pile serves the volume', helpValue: 'PILE' }),
    certs: Flags.string({
      description: "The folder of the client's certificate. Default: nbd-client in the cluster's",
      helpValue: 'DIR',
    }),
    timeout: Flags.string({ description: 'How long attaching, and letting go at the end, may take. Default: 30s' }),
  };

  async run(): Promise<void> {
    const { args, flags } = await this.parse(VolumeAttach);
    const { socket, listen, holder, force, certs } = flags;
    const address = listen === undefined ? socket && { socket } : socket === undefined && { listen };
    if (!address)
      throw new PilebridgeError('USAGE', 'The volume needs one address.', 'Give either --socket or --listen.');
    const signal = this.interruption();
    const [spec, { Attachment }, { stderrLogger }, { notifyReady }, { tuneHeap }] = await Promise.all([
      this.loadSpec(flags.config),
      import('../../attach/attachment.js'),
      import('../../runtime/logger.js'),
      import('../../runtime/systemd.js'),
      import('../../runtime/heap.js'),
    ]);
    tuneHeap();
    const attachment = await Attachment.open(spec, args.name, {
      ...address,
      ...{ holder, force, certs, signal },
      readOnly: flags['read-only'],
      ifPrimary: flags['if-primary'],
      timeoutMs: readTimeoutMs(flags.timeout),
      log: stderrLogger('info', { volume: args.name }),
    });
    const { name, uri, sizeBytes } = attachment;
    process.stdout.write(`${flags.json ? JSON.stringify({ name, uri, sizeBytes, holder: attachment.holder }) : uri}\n`);
    await notifyReady();
    if (signal.aborted) void attachment.close();
    signal.addEventListener('abort', () => void attachment.close());
    await attachment.ended;
  }
}
