#!/usr/bin/env node
import { requireSupportedPlatform } from './platform.js';

requireSupportedPlatform();
const { main } = await import('../dist/cli/main.js');

await main(import.meta.url, process.argv.slice(2));
