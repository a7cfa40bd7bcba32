import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['**/*.test.ts'],
    globalSetup: ['test/support/global-setup.ts'],
    testTimeout: 180_000,
    hookTimeout: 90_000,
    expect: { poll: { timeout: 40_000, interval: 150 } },
    maxWorkers: 2,
    // No test mocks a module, so the files of one worker need not load everything anew.
    isolate: false,
    // CommonJS packages must look as they do to Node itself.
    deps: { interopDefault: false },
    // oclif loads commands through Node itself, so the tests must share those modules.
    server: { deps: { external: [/\/dist\//] } },
  },
});
