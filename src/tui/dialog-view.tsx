import { Box } from 'ink';
import type { ReactElement } from 'react';
import { describeStates } from '../piles/states.js';
import { commandOf, type Dialog } from './dialog.js';
import { Line } from './line.js';

function contentOf(dialog: Dialog): { title: string; lines: string[]; keys: string } {
  switch (dialog.step) {
    case 'choose': {
      const lines = dialog.choices.map(
        ({ label }, index) => `${index === dialog.cursor ? '>' : ' '} ${index + 1}  ${label}`,
      );
      return { title: dialog.question, lines, keys: 'A number, or the arrows and Enter. Esc cancels.' };
    }
    case 'plan':
      return { title: commandOf(dialog.operation), lines: ['Checking...'], keys: 'Esc cancels.' };
    case 'confirm': {
      const lines = [
        `Plan: ${describeStates(dialog.plan.piles)}`,
        ...dialog.plan.warnings.map((warning) => `Warning: ${warning}`),
      ];
      return { title: commandOf(dialog.operation), lines, keys: 'Go ahead? [y/N]' };
    }
    case 'report':
      return { ...dialog, keys: 'Enter closes this.' };
  }
}

export function DialogView({ dialog }: { dialog: Dialog }): ReactElement {
  const { title, lines, keys } = contentOf(dialog);
  return (
    <Box flexDirection="column" flexShrink={0} borderStyle="double" paddingX={1}>
      <Line text={title} bold />
      {lines.map((line, index) => (
        <Line key={index} text={line} wrap="wrap" />
      ))}
      <Line text={keys} bold color="cyan" />
    </Box>
  );
}
