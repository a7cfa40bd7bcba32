// Runs before anything else is loaded, so it keeps to what old versions of Node can parse.
import fs from 'node:fs';

/** The native modules are built for glibc. */
function usesMusl() {
  try {
    return /\/(ld-musl|libc\.musl)-/.test(fs.readFileSync('/proc/self/maps', 'latin1'));
  } catch {
    // A sandbox may hide /proc.
    return fs.existsSync('/etc/alpine-release');
  }
}

function flawOfPlatform() {
  const { platform, arch } = process;
  const [major, minor] = process.versions.node.split('.').map(Number);
  if (!(major > 22 || (major === 22 && minor >= 12) || (major === 20 && minor >= 20)))
    return `Node ${process.versions.node}. Use Node 20.20 or a later 20, or 22.12 or later`;
  if (platform === 'win32') return 'Windows. Use Linux, as in WSL 2';
  if (platform !== 'linux' && platform !== 'darwin') return `${platform}. Use Linux`;
  if (arch !== 'x64' && arch !== 'arm64') return `${arch} processors. Use x64 or arm64`;
  return platform === 'linux' && usesMusl() ? 'musl, as in Alpine. Use a Linux with glibc, such as Debian' : null;
}

/** Ends the process with one line on a platform where it would end with a stack trace. */
export function requireSupportedPlatform() {
  const flaw = flawOfPlatform();
  if (!flaw) return;
  const message = `pilebridge does not run on ${flaw}.`;
  const error = { code: 'FAULT', message, hint: 'The README lists the supported platforms.' };
  if (process.argv.includes('--json')) fs.writeSync(1, `${JSON.stringify({ error })}\n`);
  else fs.writeSync(2, `Error: ${message}\n`);
  process.exit(1);
}
