import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

// A folder may import only from those after it. Buckets and volumes are siblings, and know nothing of each other.
const layers = [
  'commands',
  'cli',
  'tui',
  'dev',
  'operator',
  'attach',
  'node',
  'controller',
  'frontends',
  'buckets',
  'volumes',
  'tablets',
  'proxyproxy',
  'copy',
  'groups',
  'interconnect',
  'distconf',
  'config',
  'piles',
  'disk',
  'runtime',
];

const importRules = layers.map((layer, index) => ({
  files: [`src/${layer}/**`],
  rules: {
    'no-restricted-imports': [
      'error',
      {
        paths: layer === 'distconf' ? [] : ['etcd3'],
        patterns: [...layers.slice(0, index), ...(layer === 'buckets' ? ['volumes'] : [])].map((other) => ({
          regex: `^(\\.\\./)+${other}/`,
          message: `${layer} may not import from ${other}.`,
        })),
      },
    ],
  },
}));

export default defineConfig(
  { ignores: ['dist', '.releases'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['test/**/*.ts', '*.ts'], extends: [typescript.configs.recommended] },
  {
    files: ['src/**/*.{ts,tsx}'],
    extends: [typescript.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/switch-exhaustiveness-check': ['error', { considerDefaultExhaustiveForUnions: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
    },
  },
  importRules,
);
