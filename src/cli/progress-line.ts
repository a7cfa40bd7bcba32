import type { JobReport } from '../controller/job-report.js';
import { jobLine } from '../operator/health/words.js';
import { printable } from '../runtime/text.js';

/** A job's progress on standard error: one line that is rewritten on a terminal, and otherwise one for each tenth. */
export class ProgressLine {
  #last = '';

  show(job: JobReport): void {
    const step = `${job.subject} ${job.state} ${Math.floor((10 * job.copiedBytes) / (job.totalBytes || 1))}`;
    const line = printable(jobLine(job));
    const { isTTY, columns } = process.stderr;
    // On a narrow terminal the submode's long name gives way to the figures.
    const fitting = line.length < columns ? line : line.replace(` (${job.subject})`, '').slice(0, columns - 1);
    if (isTTY) process.stderr.write(`\r\x1b[K${fitting}`);
    else if (step !== this.#last) process.stderr.write(`${line}\n`);
    this.#last = step;
  }

  end(): void {
    if (this.#last && process.stderr.isTTY) process.stderr.write('\r\x1b[K');
  }
}
