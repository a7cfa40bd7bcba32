import { Flags } from '@oclif/core';
import { defaultDir } from '../dev/default-dir.js';
import { LocalCluster } from '../dev/local-cluster.js';
import { BaseCommand, jsonFlag } from './base-command.js';

export const devFlags = {
  ...jsonFlag,
  dir: Flags.string({ description: "The local cluster's folder. Default: ~/.local/state/pilebridge/dev" }),
};

const exactlyOne = ['pile', 'node', 'etcd', 'witness'];
export const selectionFlags = {
  ...devFlags,
  pile: Flags.string({ description: "A pile's nodes and its etcd", exactlyOne }),
  node: Flags.string({ description: 'One node', exactlyOne }),
  etcd: Flags.string({ description: "A pile's etcd, or one member such as a-etcd2", exactlyOne }),
  witness: Flags.boolean({ description: 'The witness', exactlyOne }),
};

export abstract class DevCommand extends BaseCommand {
  protected async actOn(
    flags: { dir: string | undefined; json: boolean },
    action: (cluster: LocalCluster) => Promise<void> | void,
    withSecret = false,
  ): Promise<void> {
    const cluster = await LocalCluster.open(flags.dir ?? defaultDir());
    await action(cluster);
    this.printCluster(flags.json, cluster, withSecret);
  }

  protected printCluster(json: boolean, cluster: LocalCluster, withSecret: boolean): void {
    const status = cluster.status();
    const running = (pid: number | null): string => (pid === null ? 'stopped' : `pid ${pid}`);
    const lines = status.piles.flatMap(({ name, etcd, nodes }) => [
      ...etcd.map(({ endpoint, pid }) => `Pile ${name}: etcd ${endpoint}, ${running(pid)}`),
      ...nodes.map((node) => `Pile ${name}: node ${node.name}, S3 ${node.s3}, NBD ${node.nbd}, ${running(node.pid)}`),
    ]);
    if (status.witness) lines.push(`Witness: etcd ${status.witness.endpoint}, ${running(status.witness.pid)}`);
    const credentials = status.credentials && { ...status.credentials, ...(!withSecret && { secretKey: null }) };
    if (credentials)
      lines.push(`Access key ${credentials.accessKey}, CA ${credentials.caFile}; "dev status --json" has the secret`);
    this.print(json, { ...status, credentials }, [`Cluster file: ${status.config}`, ...lines]);
  }
}
