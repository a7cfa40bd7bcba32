import ms, { type StringValue } from 'ms';
import prettyBytes from 'pretty-bytes';

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;

/** Reads `500ms`, `30s`, `10 min`. A bare number could mean either of the first two, so only 0 is taken. */
export function parseDurationMs(text: string): number | null {
  const trimmed = text.trim();
  if (trimmed === '0') return 0;
  if (!/^\d[\d.]* ?[a-z]{1,12}$/i.test(trimmed) || trimmed.length > 32) return null;
  const durationMs = ms(trimmed as StringValue);
  return Number.isFinite(durationMs) ? durationMs : null;
}

/** Reads `4096`, `50MiB`, `1.5 GB`. `1G` is binary, as in `df` and `truncate`. */
export function parseSizeBytes(text: string): number | null {
  const match = /^(\d+(?:\.\d+)?) ?(?:([kmgtp])(ib|i|b)?|b)?$/i.exec(text.trim());
  if (!match) return null;
  const power = match[2] ? 'kmgtp'.indexOf(match[2].toLowerCase()) + 1 : 0;
  const bytes = Math.round(Number(match[1]) * (match[3]?.toLowerCase() === 'b' ? 1000 : 1024) ** power);
  return Number.isSafeInteger(bytes) ? bytes : null;
}

export function formatBytes(bytes: number): string {
  return prettyBytes(bytes, { binary: true });
}

export function formatDuration(durationMs: number): string {
  return durationMs >= 1000 && durationMs < 120_000
    ? `${Number((durationMs / 1000).toFixed(1))}s`
    : ms(Math.round(durationMs));
}
