import { join } from 'node:path';
import { Flags } from '@oclif/core';
import { BaseCommand, jsonFlag } from '../cli/base-command.js';
import { counted } from '../runtime/text.js';

export default class Demo extends BaseCommand {
  static override summary = 'Lose a pile under writes and get every byte back, on a temporary cluster';
  static override examples = ['<%= config.bin %> <%= command.id %> --from ~/Documents'];
  static override flags = {
    ...jsonFlag,
    from: Flags.directory({ description: "The folder to store. Default: the package's own files", exists: true }),
  };

  async run(): Promise<void> {
    const { flags } = await this.parse(Demo);
    const { runDemo } = await import('../dev/demo.js');
    const say = (line: string): void => void (flags.json ? process.stderr : process.stdout).write(`${line}\n`);
    const objects = await runDemo(flags.from ?? join(this.config.root, 'dist'), say, this.interruption());
    this.print(flags.json, { objects }, [
      '',
      `Every byte of ${counted(objects, 'object')} came back. Nothing is left running.`,
    ]);
  }
}
